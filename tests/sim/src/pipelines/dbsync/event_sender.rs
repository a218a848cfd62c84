//! Takes Fedora's events to either broker or to the HTTP route, until each is accepted.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use shelfstream_harness::events;
use shelfstream_harness::world::Lambda;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::task::spawn_local;
use tokio::time::sleep;

use crate::Sim;
use crate::injected::InjectedFault::{ReorderedDelivery, RepeatedDelivery};

#[derive(Clone)]
pub struct EventSender {
    sim: Sim,
    intake: Lambda,
    api: Lambda,
    /// Batches that have not been accepted yet.
    pending: Rc<Cell<usize>>,
    bad_messages: Rc<RefCell<Vec<String>>>,
}

impl EventSender {
    /// Also gives the way to hand it events, whose times it moves by `skew`.
    pub fn start(
        sim: &Sim,
        intake: Lambda,
        api: Lambda,
        skew: SignedDuration,
    ) -> (Self, UnboundedSender<Value>) {
        let sender = Self {
            sim: sim.clone(),
            intake,
            api,
            pending: Rc::default(),
            bad_messages: Rc::default(),
        };
        let (outbox, mut arrivals) = unbounded_channel::<Value>();
        let own = sender.clone();
        let mut rng = sim.injector.rng();
        spawn_local(async move {
            while let Some(first) = arrivals.recv().await {
                let mut events = Vec::from_iter(
                    [first]
                        .into_iter()
                        .chain(std::iter::from_fn(|| arrivals.try_recv().ok())),
                );
                for event in &mut events {
                    let at: Timestamp = serde_json::from_value(event["published"].take())
                        .expect("an event has a time");
                    event["published"] = json!(at + skew);
                }
                rng.shuffle(&mut events);
                events
                    .chunks(rng.usize(1..=12))
                    .for_each(|batch| own.send(batch.to_vec()));
            }
        });
        (sender, outbox)
    }

    pub fn is_idle(&self) -> bool {
        self.pending.get() == 0
    }

    /// Sends a message that names nothing in the repository.
    pub fn send_bad_message(&self) {
        let message = json!({"type": ["Update"], "object": {"id": format!("/item/../{}", self.bad_messages.borrow().len())}});
        self.bad_messages.borrow_mut().push(message.to_string());
        self.send(vec![message]);
    }

    pub fn bad_messages(&self) -> Vec<String> {
        self.bad_messages.borrow().clone()
    }

    fn send(&self, batch: Vec<Value>) {
        let own = self.clone();
        let way = self.sim.injector.rng().u8(..3);
        self.pending.set(self.pending.get() + 1);
        spawn_local(async move {
            let bodies = batch.iter().map(Value::to_string);
            match way {
                0 => own.through_broker(events::active_mq(bodies)).await,
                1 => own.through_broker(events::rabbit_mq(bodies)).await,
                _ => own.post(&json!(batch)).await,
            }
            own.pending.set(own.pending.get() - 1);
        });
    }

    /// A broker that gives up keeps the batch in its dead-letter queue, from which it is sent again.
    async fn through_broker(&self, event: Value) {
        self.sim
            .send(&self.intake, event, usize::MAX)
            .await
            .expect("the delivery ends");
    }

    async fn post(&self, batch: &Value) {
        let injector = &self.sim.injector;
        sleep(injector.millis(if injector.strikes(ReorderedDelivery) {
            0..=90_000
        } else {
            1..=50
        }))
        .await;
        while self.api.call("POST", "/events", batch).await.status != 202
            || injector.strikes(RepeatedDelivery)
        {
            sleep(Duration::from_secs(5)).await;
        }
    }
}
