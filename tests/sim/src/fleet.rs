//! A function as Lambda runs it: one instance for each invocation under way, kept warm until it is killed.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use async_trait::async_trait;
use jiff::SignedDuration;
use serde_json::{Value, json};
use shelfstream_delivery::table::Key;
use shelfstream_delivery::{Fault, FaultKind, Function, Invocation};
use shelfstream_harness::world::{Lambda, Ticking};

use crate::backends::{Caller, Exposed};
use crate::defect::Sound;
use crate::injected::InjectedFault::{ClockSkew, Crash, ShortDeadline};
use crate::{Sim, lock};

/// How far an instance's clock can be from the true time. AWS keeps them far closer.
const MAX_SKEW_MILLIS: i64 = 400;

struct Fleet {
    sim: Sim,
    name: &'static str,
    deployed: Lambda,
    timeout: Duration,
    idle: Mutex<Vec<Instance>>,
    started: AtomicUsize,
}

struct Instance {
    name: Arc<str>,
    function: Box<dyn Function>,
    clock: Arc<Ticking>,
    written: Arc<Mutex<Vec<Key>>>,
}

impl Sim {
    /// The same function, under faults. `deployed` itself meets none, for the judge to read through.
    pub fn expose(&self, name: &'static str, deployed: &Lambda, timeout: Duration) -> Lambda {
        let sim = self.clone();
        let idle = Mutex::default();
        let started = AtomicUsize::default();
        let fleet = Fleet {
            sim,
            name,
            deployed: deployed.clone(),
            timeout,
            idle,
            started,
        };
        // The fleet kills its own invocations.
        deployed
            .served_by(Arc::new(fleet))
            .with_timeout(timeout * 2)
    }
}

impl Fleet {
    fn cold_start(&self) -> Instance {
        let Sim {
            injector,
            aws,
            clock,
            plant,
        } = &self.sim;
        let name: Arc<str> = format!(
            "{}/{}",
            self.name,
            self.started.fetch_add(1, Ordering::Relaxed)
        )
        .into();
        let defect = match plant {
            Some(plant) if plant.function == self.name => (plant.defect)(),
            _ => Box::new(Sound),
        };
        let written = Arc::<Mutex<Vec<Key>>>::default();
        let backends = Exposed {
            aws: aws.clone(),
            caller: Caller {
                injector: injector.clone(),
                name: name.clone(),
                written: written.clone(),
            },
            defect,
        };
        let skew = if injector.strikes(ClockSkew) {
            injector.rng().i64(-MAX_SKEW_MILLIS..=MAX_SKEW_MILLIS)
        } else {
            0
        };
        let clock = Arc::new(Ticking(clock.skewed(SignedDuration::from_millis(skew))));
        Instance {
            name,
            function: self.deployed.cold_start(&backends),
            clock,
            written,
        }
    }

    /// Gives nothing if the work was dropped at one of its awaits.
    async fn until_crash<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        let step = std::future::poll_fn(|context| match work.as_mut().poll(context) {
            Poll::Pending if self.sim.injector.strikes(Crash) => Poll::Ready(None),
            other => other.map(Some),
        });
        step.await
    }
}

#[async_trait]
impl Function for Fleet {
    async fn invoke(&self, event: &str, _: &Invocation) -> Result<Value, Fault> {
        let injector = &self.sim.injector;
        let warm = lock(&self.idle).pop();
        let instance = warm.unwrap_or_else(|| self.cold_start());
        lock(&instance.written).clear();
        let halvings = if injector.strikes(ShortDeadline) {
            injector.rng().u32(1..=9)
        } else {
            0
        };
        let timeout = self.timeout / 2_u32.pow(halvings);
        injector.note(format_args!("{} starts, with {timeout:?}", instance.name));
        let invocation = Invocation::lasting(instance.clock.clone(), timeout);
        let work = self.until_crash(instance.function.invoke(event, &invocation));
        let Ok(Some(reply)) = tokio::time::timeout(timeout, work).await else {
            injector.note(format_args!("{} is killed", instance.name));
            injector.interrupt(lock(&instance.written).drain(..));
            // A function URL answers for a function that died.
            let killed = Fault::new(FaultKind::NoAnswer, "the function was killed");
            return if event.contains(r#""rawPath":"#) {
                Ok(json!({"statusCode": 502}))
            } else {
                Err(killed)
            };
        };
        match (&reply, invocation.last_fault()) {
            (Err(fault), _) => injector.note(format_args!("{} fails: {fault}", instance.name)),
            (Ok(_), Some(fault)) => {
                injector.note(format_args!("{} ends, after {fault}", instance.name))
            }
            (Ok(_), None) => injector.note(format_args!("{} ends", instance.name)),
        }
        lock(&self.idle).push(instance);
        reply
    }
}
