//! Settling a batch's copies of one record before any of them is acted on.

use std::collections::HashMap;
use std::hash::Hash;

/// The newest copy for each key, in the order in which the keys first came.
pub struct Newest<K, T> {
    places: HashMap<K, usize>,
    kept: Vec<T>,
}

impl<K, T> Default for Newest<K, T> {
    fn default() -> Self {
        Self {
            places: HashMap::new(),
            kept: Vec::new(),
        }
    }
}

impl<K: Eq + Hash, T> Newest<K, T> {
    /// Keeps `copy` unless one of a higher `version` is held, and gives its key's place in the order.
    pub fn offer<V: Ord>(&mut self, key: K, copy: T, version: impl Fn(&T) -> V) -> usize {
        let place = *self.places.entry(key).or_insert(self.kept.len());
        match self.kept.get_mut(place) {
            None => self.kept.push(copy),
            // Two edits can share a version, and then the later arrival is the better guess.
            Some(held) if version(&copy) >= version(held) => *held = copy,
            Some(_) => {}
        }
        place
    }

    /// The copy held for a key.
    pub fn get(&self, key: &K) -> Option<&T> {
        self.places.get(key).map(|place| &self.kept[*place])
    }

    /// The copies that were kept.
    pub fn into_vec(self) -> Vec<T> {
        self.kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_highest_version_stays_in_its_keys_first_place() {
        let mut newest = Newest::default();
        let copies = [
            ("a", 2, "first"),
            ("b", 1, "only"),
            ("a", 2, "tie"),
            ("a", 1, "older"),
        ];
        assert_eq!(
            copies.map(|copy| newest.offer(copy.0, copy, |copy| copy.1)),
            [0, 1, 0, 0]
        );
        assert_eq!(newest.into_vec(), [("a", 2, "tie"), ("b", 1, "only")]);
    }
}
