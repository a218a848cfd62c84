//! Defects that tests plant, to show that the judge can fail. They sit between a handler and its edges, so the product
//! has no switch that makes it wrong.

use std::sync::Arc;

use async_trait::async_trait;
use shelfstream_delivery::Fault;
use shelfstream_delivery::http::{Reply, Request, Transport};
use shelfstream_delivery::publish::{Entry, Stream};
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

/// A transport whose exchanges are made by a function instead.
pub struct Exchanges<F>(pub F);

#[async_trait]
impl<F, W> Transport for Exchanges<F>
where
    F: Fn(Request) -> W + Send + Sync,
    W: Future<Output = Result<Reply, Fault>> + Send,
{
    async fn exchange(&self, request: &Request) -> Result<Reply, Fault> {
        self.0(request.clone()).await
    }
}

/// A stream whose writes are made by a function instead.
pub struct Puts<F>(pub F);

#[async_trait]
impl<F, W> Stream for Puts<F>
where
    F: Fn(Vec<Entry>) -> W + Send + Sync,
    W: Future<Output = Result<Vec<Option<String>>, Fault>> + Send,
{
    async fn put_records(&self, entries: &[Entry]) -> Result<Vec<Option<String>>, Fault> {
        self.0(entries.to_vec()).await
    }
}

/// A function that takes one reply for another, or one fault for another, as `misread` says.
pub struct Misreading(pub fn(&Request, Result<Reply, Fault>) -> Result<Reply, Fault>);

impl Defect for Misreading {
    fn transport(&self, sound: Arc<dyn Transport>) -> Arc<dyn Transport> {
        let misread = self.0;
        Arc::new(Exchanges(move |request: Request| {
            let sound = sound.clone();
            async move { misread(&request, sound.exchange(&request).await) }
        }))
    }
}
