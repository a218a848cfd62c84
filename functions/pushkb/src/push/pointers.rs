//! The three pointers, and which records they leave to be sent.
//!
//! ```text
//!        foot            last sent          head           watermark
//! ── sent ─┤───── gap ───────├───── sent ─────┤──── fresh ─────┤
//! ```

use serde::{Deserialize, Serialize};

use crate::position::{Position, Stretch};

/// What a task has sent: everything up to the foot, and everything from last sent to the head.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Pointers {
    /// Everything up to and including this is sent.
    pub foot: Position,
    /// The low end of the sent stretch above the gap.
    pub last_sent: Position,
    /// The newest position sent.
    pub head: Position,
}

/// Which end of the unsent records a chunk comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Front {
    /// There is no gap: the newest records first, which may open one.
    Newest,
    /// Down from last sent, closing the gap.
    Gap,
    /// Up from the head, so that fresh changes do not wait for the gap.
    Head,
}

impl Pointers {
    /// Pointers as an operator gives them. A head at or below the foot means no gap.
    pub fn given(
        foot: Position,
        last_sent: Position,
        head: Position,
    ) -> Result<Self, &'static str> {
        if head <= foot {
            Ok(Self {
                foot,
                last_sent: foot,
                head: foot,
            })
        } else if foot < last_sent && last_sent <= head {
            Ok(Self {
                foot,
                last_sent,
                head,
            })
        } else {
            Err("lastSentPointer must be after footPointer, and not after destinationHeadPointer")
        }
    }

    /// Where the next chunk comes from, if anything is unsent. While a gap is open, `prefer_head` decides.
    pub fn next(self, watermark: Position, prefer_head: bool) -> Option<(Front, Stretch)> {
        let fresh = |descending| Stretch {
            above: self.head,
            through: watermark,
            descending,
        };
        match (self.foot < self.head, self.head < watermark) {
            (false, false) => None,
            (false, true) => Some((Front::Newest, fresh(true))),
            (true, true) if prefer_head => Some((Front::Head, fresh(false))),
            (true, _) => Some((
                Front::Gap,
                Stretch {
                    above: self.foot,
                    through: Position(self.last_sent.0 - 1),
                    descending: true,
                },
            )),
        }
    }

    /// The pointers once a stretch is settled as far as the record at `reached`, or, if `whole`, to its end.
    pub fn after(
        self,
        front: Front,
        stretch: Stretch,
        reached: Option<Position>,
        whole: bool,
    ) -> Self {
        let mut next = self;
        match front {
            Front::Head if whole => next.head = stretch.through,
            Front::Head => next.head = reached.unwrap_or(self.head),
            Front::Newest | Front::Gap => {
                if front == Front::Newest && (whole || reached.is_some()) {
                    next.head = stretch.through;
                }
                next.last_sent = reached.unwrap_or(self.last_sent);
                if whole {
                    next.foot = next.head;
                }
            }
        }
        next
    }

    /// Everything up to `position` is sent, and nothing after it.
    pub fn at(position: Position) -> Self {
        Self {
            foot: position,
            last_sent: position,
            head: position,
        }
    }

    /// Whether sending could have left them like this, if no position is above `highest`.
    pub(crate) fn are_possible(self, highest: Position) -> bool {
        let Self {
            foot,
            last_sent,
            head,
        } = self;
        foot.0 >= 0 && head <= highest && (foot == head || (foot < last_sent && last_sent <= head))
    }

    /// The gap and the fresh end, as far as they exist, oldest first.
    pub(crate) fn unsent(self, watermark: Position) -> Vec<Stretch> {
        let gap = (self.foot < self.head)
            .then_some((self.foot, Position(self.last_sent.0.saturating_sub(1))));
        let ends = gap.into_iter().chain([(self.head, watermark)]);
        let stretches = ends.map(|(above, through)| Stretch {
            above,
            through: through.min(watermark),
            descending: false,
        });
        stretches
            .filter(|stretch| stretch.above < stretch.through)
            .collect()
    }

    /// Whether every position from `low` to `high` is sent.
    pub fn cover(self, low: Position, high: Position) -> bool {
        high <= self.foot || (self.last_sent <= low && high <= self.head && self.foot < self.head)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// Random changes, chunk sizes and part-failures, against a plain set of what is unsent.
    #[test]
    fn every_position_is_sent_exactly_once() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut pointers = Pointers::default();
            let mut watermark = Position(0);
            let mut unsent = BTreeSet::new();
            let mut feed = BTreeSet::new();
            for step in 0.. {
                if step < 40 {
                    for _ in 0..random.usize(..4) {
                        watermark.0 += random.i64(1..3);
                        // The record was in the cache before, and leaves its old position.
                        if let Some(old) = random
                            .choice(feed.iter().copied())
                            .filter(|_| random.bool())
                        {
                            feed.remove(&old);
                            unsent.remove(&old);
                        }
                        feed.insert(watermark);
                        unsent.insert(watermark);
                    }
                }
                let Some((front, stretch)) = pointers.next(watermark, step % 2 == 0) else {
                    assert!(unsent.is_empty(), "seed {seed}");
                    if step < 40 { continue } else { break }
                };
                let mut due: Vec<Position> = feed
                    .iter()
                    .copied()
                    .filter(|position| stretch.holds(*position))
                    .collect();
                if stretch.descending {
                    due.reverse();
                }
                let settled = &due[..random.usize(..3).min(due.len())];
                assert!(
                    settled.iter().all(|position| unsent.remove(position)),
                    "seed {seed} sent one twice"
                );
                pointers = pointers.after(
                    front,
                    stretch,
                    settled.last().copied(),
                    settled.len() == due.len(),
                );
                assert!(
                    feed.iter()
                        .all(|at| pointers.cover(*at, *at) != unsent.contains(at)),
                    "seed {seed}"
                );
                assert!(step < 1_000, "seed {seed} does not end");
            }
        }
    }
}
