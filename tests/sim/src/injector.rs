//! One run's chance, and its record of what happened.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Write};
use std::hash::{DefaultHasher, Hasher};
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use shelfstream_delivery::table::Key;
use tokio::time::Instant;

use crate::injected::{InjectedFault, ODDS};
use crate::lock;

/// A seed gives each kind of fault one of these shares of its usual odds. With all kinds at once, the frequent ones
/// would keep a run from ever getting to where a rare one does harm.
const STRENGTHS: [f32; 6] = [0.0, 0.0, 0.3, 1.0, 1.0, 3.0];

/// Decides when fault strikes. Clones share it.
#[derive(Clone)]
pub struct FaultInjector(Arc<Mutex<State>>);

struct State {
    rng: Rng,
    odds: BTreeMap<InjectedFault, f32>,
    active: bool,
    start: Instant,
    /// When the last fault of an address ends. It can outlast the others.
    addresses_up_at: Instant,
    interrupted: BTreeSet<Key>,
    log: Log,
}

/// What a run leaves behind.
#[derive(Clone, Default)]
pub struct Log {
    /// How often each kind of fault struck.
    pub faults: BTreeMap<InjectedFault, u64>,
    /// Every step with its time, if that was asked for.
    pub trace: Option<String>,
    digest: DefaultHasher,
}

impl Log {
    /// A hash of every step and its time. Two runs of one seed must agree on it.
    pub fn digest(&self) -> u64 {
        self.digest.finish()
    }
}

impl Write for Log {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.digest.write(text.as_bytes());
        self.trace
            .as_mut()
            .map_or(Ok(()), |trace| trace.write_str(text))
    }
}

impl FaultInjector {
    pub(crate) fn new(seed: u64, traced: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let odds = ODDS
            .map(|(fault, odds)| (fault, odds * STRENGTHS[rng.usize(..STRENGTHS.len())]))
            .into();
        let log = Log {
            trace: traced.then(String::new),
            ..Log::default()
        };
        Self(Arc::new(Mutex::new(State {
            rng,
            odds,
            active: true,
            start: Instant::now(),
            addresses_up_at: Instant::now(),
            interrupted: BTreeSet::new(),
            log,
        })))
    }

    /// Whether `fault` strikes at this opportunity. If so it is counted, and the caller must make it happen.
    pub fn strikes(&self, fault: InjectedFault) -> bool {
        let mut state = lock(&self.0);
        let strikes = state.active && state.rng.f32() < state.odds[&fault];
        if strikes {
            *state.log.faults.entry(fault).or_default() += 1;
            drop(state);
            self.note(format_args!("! {fault:?}"));
        }
        strikes
    }

    /// The first of `faults` to strike.
    pub fn first_of(&self, faults: &[InjectedFault]) -> Option<InjectedFault> {
        faults.iter().copied().find(|fault| self.strikes(*fault))
    }

    /// Whether `fault` has struck in this run.
    pub fn has_struck(&self, fault: InjectedFault) -> bool {
        lock(&self.0).log.faults.contains_key(&fault)
    }

    /// Whether a conditional write of this row failed, or an invocation that had made one was killed.
    pub fn was_interrupted(&self, key: &Key) -> bool {
        lock(&self.0).interrupted.contains(key)
    }

    pub(crate) fn interrupt(&self, keys: impl IntoIterator<Item = Key>) {
        lock(&self.0).interrupted.extend(keys);
    }

    /// Ends all faults. What they set going, such as a late request, still plays out.
    pub fn calm(&self) {
        self.note(format_args!("the faults stop"));
        lock(&self.0).active = false;
    }

    /// Notes that an address is down until `until`.
    pub(crate) fn address_down_until(&self, until: Instant) {
        let mut state = lock(&self.0);
        state.addresses_up_at = state.addresses_up_at.max(until);
    }

    pub(crate) fn addresses_up_at(&self) -> Instant {
        lock(&self.0).addresses_up_at
    }

    /// Whether faults can still strike.
    pub fn is_active(&self) -> bool {
        lock(&self.0).active
    }

    /// A generator of its own, for a workload.
    pub fn rng(&self) -> Rng {
        lock(&self.0).rng.fork()
    }

    /// A length of time.
    pub fn millis(&self, range: RangeInclusive<u64>) -> Duration {
        Duration::from_millis(lock(&self.0).rng.u64(range))
    }

    /// Adds a step to the trace.
    pub fn note(&self, step: fmt::Arguments) {
        let mut state = lock(&self.0);
        let at = state.start.elapsed().as_millis();
        let _ = writeln!(state.log, "{:5}.{:03} {step}", at / 1_000, at % 1_000);
    }

    pub(crate) fn log(&self) -> Log {
        lock(&self.0).log.clone()
    }
}
