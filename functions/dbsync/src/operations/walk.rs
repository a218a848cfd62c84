//! Walking the repository in a fixed order, so that the last path is all that is needed to go on.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use futures::future::join_all;
use shelfstream_delivery::{Fault, Invocation};
use tokio::sync::Mutex;

use crate::fedora::{Answer, FedoraReader};
use crate::jsonld::BINARY;
use crate::path::Path;
use crate::reindex::targets;

const PATHS_PER_PAGE: usize = 100;
const IN_FLIGHT: usize = 8;

/// Keeps the listings above the last path, so that a large container is not listed again for every page.
#[derive(Default)]
pub struct Walker(Mutex<BTreeMap<Path, Result<Vec<Path>, Fault>>>);

#[derive(Default)]
pub struct WalkPage {
    pub paths: Vec<Path>,
    /// Containers whose contents could not be listed.
    pub unlisted: BTreeMap<Path, Fault>,
    pub is_last: bool,
}

impl Walker {
    /// The paths that follow `after`, each before what it contains.
    pub async fn next_page(
        &self,
        invocation: &Invocation,
        reader: &FedoraReader<'_>,
        after: Option<&Path>,
    ) -> WalkPage {
        let mut listings = self.0.lock().await;
        let leads_on = |path: &Path| {
            after.is_some_and(|after| after == path || after.as_str().starts_with(&path.inside()))
        };
        let is_new = |path: &Path| after.is_none_or(|after| order(path, after).is_gt());
        listings.retain(|path, listing| listing.is_ok() && leads_on(path));
        let mut page = WalkPage::default();
        let mut stack = vec![Path::root()];
        let reserve = invocation.time_left() * 2 / 3;
        while let Some(path) = stack.pop() {
            if !listings.contains_key(&path) {
                let ahead = stack
                    .iter()
                    .rev()
                    .take(IN_FLIGHT - 1)
                    .filter(|path| !listings.contains_key(path));
                let wanted: Vec<Path> = ahead.chain([&path]).cloned().collect();
                let asked: Vec<_> = wanted.iter().map(|path| children(reader, path)).collect();
                let answers = join_all(asked).await;
                listings.extend(wanted.into_iter().zip(answers));
            }
            match &listings[&path] {
                Ok(children) => {
                    let left = children
                        .iter()
                        .filter(|child| is_new(child) || leads_on(child));
                    // One more than a page can use, so that the stack is empty only at the end.
                    let left: Vec<Path> = left.take(PATHS_PER_PAGE + 2).cloned().collect();
                    stack.extend(left.into_iter().rev());
                }
                Err(fault) => drop(page.unlisted.insert(path.clone(), fault.clone())),
            }
            if is_new(&path) {
                page.paths.push(path);
                if page.paths.len() == PATHS_PER_PAGE || invocation.time_left() < reserve {
                    break;
                }
            }
        }
        page.is_last = stack.is_empty();
        page
    }
}

/// By segment, so that `/a/b` comes between `/a` and `/a-b`.
fn order(a: &Path, b: &Path) -> Ordering {
    a.as_str().split('/').cmp(b.as_str().split('/'))
}

async fn children(reader: &FedoraReader<'_>, path: &Path) -> Result<Vec<Path>, Fault> {
    if !matches!(reader.head(path).await?, Answer::Found(links) if !links.types.iter().any(|kind| kind == BINARY))
    {
        return Ok(Vec::new());
    }
    let nodes = match reader.expanded(path).await? {
        Answer::Found(nodes) => nodes,
        Answer::Gone(_) => return Ok(Vec::new()),
        Answer::Forbidden => return Err(Fault::suspect_input("HTTP 403")),
    };
    let inside = path.inside();
    let mut children = Vec::from_iter(targets(&nodes, path, &[], &reader.fedora.roots()));
    children.retain(|child| child != path && child.as_str().starts_with(&inside));
    children.sort_by(order);
    Ok(children)
}
