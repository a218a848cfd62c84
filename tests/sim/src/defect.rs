//! Defects that tests plant, to show that the judge can fail. They sit between a handler and its edges, so the product
//! has no switch that makes it wrong.

use std::sync::Arc;

use async_trait::async_trait;
use shelfstream_delivery::Fault;
use shelfstream_delivery::http::Transport;
use shelfstream_delivery::publish::Stream;
use shelfstream_delivery::table::{Condition, Key, Page, Put, Query, Row, Table, Write};

/// What one instance of a function does to its edges. It dies with the instance.
pub trait Defect {
    /// Wraps a table.
    fn table(&self, sound: Arc<dyn Table>) -> Arc<dyn Table> {
        sound
    }

    /// Wraps a stream.
    fn stream(&self, sound: Arc<dyn Stream>) -> Arc<dyn Stream> {
        sound
    }

    /// Wraps the way to remote systems.
    fn transport(&self, sound: Arc<dyn Transport>) -> Arc<dyn Transport> {
        sound
    }
}

/// A defect, and the function to plant it in.
#[derive(Clone, Copy)]
pub struct Plant {
    /// The name that the scenario gives the function.
    pub function: &'static str,
    /// Called at each cold start.
    pub defect: fn() -> Box<dyn Defect>,
}

pub(crate) struct Sound;

impl Defect for Sound {}

/// A table whose conditional writes are made by a function instead.
pub struct Tampered<F>(pub Arc<dyn Table>, pub F);

#[async_trait]
impl<F, W> Table for Tampered<F>
where
    F: Fn(Row, Condition) -> W + Send + Sync,
    W: Future<Output = Result<Put, Fault>> + Send,
{
    async fn get(&self, key: &Key) -> Result<Option<Row>, Fault> {
        self.0.get(key).await
    }

    async fn get_many(&self, keys: &[Key]) -> Result<Vec<Row>, Fault> {
        self.0.get_many(keys).await
    }

    async fn put_if(&self, row: Row, condition: Condition) -> Result<Put, Fault> {
        self.1(row, condition).await
    }

    async fn write_many(&self, writes: Vec<Write>) -> Result<(), Fault> {
        self.0.write_many(writes).await
    }

    async fn page(&self, query: &Query, after: Option<Row>) -> Result<Page, Fault> {
        self.0.page(query, after).await
    }
}
