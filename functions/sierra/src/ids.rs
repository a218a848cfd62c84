//! The id streams, through which the retriever is asked for records.

use shelfstream_delivery::publish::{Entry, Stream, publish};
use shelfstream_delivery::{Fault, Invocation};
use shelfstream_records::encode_id;

pub async fn request(
    invocation: &Invocation,
    stream: &dyn Stream,
    ids: Vec<u64>,
) -> Result<(), Fault> {
    let entries = ids
        .iter()
        .map(u64::to_string)
        .map(|id| Entry::new(&id, encode_id(&id)?));
    publish(invocation, stream, &entries.collect::<Result<Vec<_>, _>>()?).await
}
