//! Sharing identical look-ups, also while they are under way.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, PoisonError};

use tokio::sync::OnceCell;

type Slot<T> = Arc<OnceCell<T>>;

/// Remembers the latest `capacity` answers.
pub(super) struct Memo<T> {
    capacity: usize,
    slots: Mutex<Slots<T>>,
}

struct Slots<T> {
    by_key: HashMap<String, Slot<T>>,
    oldest_first: VecDeque<String>,
}

impl<T> Memo<T> {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, slots: Mutex::new(Slots { by_key: HashMap::new(), oldest_first: VecDeque::new() }) }
    }

    /// The place for the answer to `key`. Whoever comes first fills it, and the others wait.
    pub fn slot(&self, key: String) -> Slot<T> {
        let mut slots = self.slots.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(slot) = slots.by_key.get(&key) {
            return slot.clone();
        }
        if slots.oldest_first.len() >= self.capacity
            && let Some(oldest) = slots.oldest_first.pop_front()
        {
            slots.by_key.remove(&oldest);
        }
        slots.oldest_first.push_back(key.clone());
        slots.by_key.entry(key).or_default().clone()
    }
}
