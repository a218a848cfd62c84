//! Reading one resource for a crawl, and finding out whether a failure is its own.

use async_trait::async_trait;
use serde_json::Value;
use shelfstream_delivery::batch::{self, Access, BatchSink, Canary};
use shelfstream_delivery::http::Retry;
use shelfstream_delivery::{Fault, Invocation};

use crate::fedora::{Answer, Fedora, FedoraReader, Links};
use crate::path::Path;

/// A path that only lies between resources, as `/item/ark:` does, is not found, so more than the parent is tried.
const ANCESTORS_TRIED: usize = 3;

/// One of the requests that a crawl makes.
#[async_trait]
pub trait Readable: Send + Sized {
    async fn read(reader: &FedoraReader<'_>, path: &Path) -> Result<Answer<Self>, Fault>;
}

#[async_trait]
impl Readable for Links {
    async fn read(reader: &FedoraReader<'_>, path: &Path) -> Result<Answer<Self>, Fault> {
        reader.head(path).await
    }
}

/// A resource's nodes, which name what it contains.
pub struct Listing(pub Vec<Value>);

#[async_trait]
impl Readable for Listing {
    async fn read(reader: &FedoraReader<'_>, path: &Path) -> Result<Answer<Self>, Fault> {
        Ok(reader.expanded(path).await?.map(Self))
    }
}

pub enum Read<T> {
    Found(T),
    /// It is gone or forbidden.
    Absent,
    /// Fedora fails this resource, and answers the same request for one above it.
    AtFault(Fault),
}

/// Fails if Fedora is at fault.
pub async fn read<T: Readable>(
    fedora: &Fedora,
    invocation: &Invocation,
    path: &Path,
) -> Result<Read<T>, Fault> {
    let mut sink = ResourceSink {
        reader: fedora.reader(invocation),
        path,
        answer: None,
    };
    let sent = batch::send_all(invocation, &mut sink, &[()], 1).await;
    Ok(match (sent.finished()?.pop(), sink.answer) {
        (Some((_, fault)), _) => Read::AtFault(fault),
        (None, Some(Answer::Found(found))) => Read::Found(found),
        (None, _) => Read::Absent,
    })
}

struct ResourceSink<'a, T> {
    reader: FedoraReader<'a>,
    path: &'a Path,
    answer: Option<Answer<T>>,
}

#[async_trait]
impl<T: Readable> BatchSink for ResourceSink<'_, T> {
    type Item = ();

    fn access(&self) -> Access {
        Access::Read
    }

    async fn send(&mut self, _: &[()], retry: Retry) -> Result<(), Fault> {
        self.answer = Some(T::read(&self.reader.afresh(retry), self.path).await?);
        Ok(())
    }

    async fn send_canary(&mut self) -> Result<Canary, Fault> {
        let reader = self.reader.afresh(Retry::WhenBusy);
        let mut above: Vec<Path> = self.path.ancestors().collect();
        above.reverse();
        above.truncate(ANCESTORS_TRIED);
        above.push(Path::root());
        above.retain(|path| path != self.path);
        above.dedup();
        let mut outcome = Ok(Canary::Unavailable);
        for path in &above {
            match T::read(&reader, path).await {
                Ok(Answer::Found(_)) => return Ok(Canary::Accepted),
                Ok(Answer::Gone(_) | Answer::Forbidden) => {}
                Err(fault) if fault.may_depend_on_request() => outcome = Err(fault),
                Err(fault) => return Err(fault),
            }
        }
        outcome
    }
}
