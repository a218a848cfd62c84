//! Asking once for what several tasks want to know, also while the question is under way.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, PoisonError};

use tokio::sync::OnceCell;

/// Answers by key. By default it keeps them all, which suits one that lasts for a batch.
pub struct Memo<T> {
    capacity: usize,
    entries: Mutex<Entries<T>>,
}

struct Entries<T> {
    by_key: HashMap<Arc<str>, Arc<OnceCell<T>>>,
    oldest_first: VecDeque<Arc<str>>,
}

impl<T: Clone> Default for Memo<T> {
    fn default() -> Self {
        Self::keeping(usize::MAX)
    }
}

impl<T: Clone> Memo<T> {
    /// One that keeps the latest `capacity` answers.
    pub fn keeping(capacity: usize) -> Self {
        Self {
            capacity,
            entries: Mutex::new(Entries {
                by_key: HashMap::new(),
                oldest_first: VecDeque::new(),
            }),
        }
    }

    /// The answer for `key`. `ask` runs only if nobody has asked yet.
    pub async fn get(&self, key: &str, ask: impl Future<Output = T>) -> T {
        self.cell(key).get_or_init(|| ask).await.clone()
    }

    /// The same, but a failure is not kept: the next caller asks again.
    pub async fn try_get<E>(
        &self,
        key: &str,
        ask: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        self.cell(key).get_or_try_init(|| ask).await.cloned()
    }

    fn cell(&self, key: &str) -> Arc<OnceCell<T>> {
        let mut entries = self.entries.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(cell) = entries.by_key.get(key) {
            return cell.clone();
        }
        if entries.oldest_first.len() >= self.capacity
            && let Some(oldest) = entries.oldest_first.pop_front()
        {
            entries.by_key.remove(&oldest);
        }
        let key = Arc::<str>::from(key);
        entries.oldest_first.push_back(key.clone());
        entries.by_key.entry(key).or_default().clone()
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use super::*;

    #[tokio::test]
    async fn answers_are_kept_up_to_the_capacity_and_failures_are_not() {
        let memo = Memo::keeping(2);
        assert_eq!(memo.try_get("a", ready(Err("down"))).await, Err("down"));
        for (key, fresh, given) in [
            ("a", 1, 1),
            ("b", 2, 2),
            ("a", 3, 1),
            ("c", 4, 4),
            ("a", 5, 5),
        ] {
            assert_eq!(memo.get(key, ready(fresh)).await, given);
        }
    }
}
