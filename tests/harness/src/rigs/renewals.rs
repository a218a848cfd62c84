//! Batch renewals in one world, in front of the circulation stand-in.

use std::ops::Range;
use std::time::Duration;

use serde_json::{Value, json};
use shelfstream_renewals::job::PATH;
use shelfstream_standins::Fault;
use shelfstream_standins::folio::circulation::{Circulation, item_id};

use crate::judge::Verdict;
use crate::renewals::{DESK_USER, TENANT, entry, library, secret, verdict};
use crate::world::{Answer, Lambda, World};

/// The service and the worker, with the template's timeouts, in front of one library.
pub struct Desk {
    pub world: World,
    pub folio: Circulation,
    pub service: Lambda,
    pub worker: Lambda,
}

impl Desk {
    /// With loans `0..loans`, each to a borrower of its own.
    pub fn new(loans: usize, settings: &[(&str, &str)]) -> Self {
        let world = World::new(6);
        let folio = library(world.clock.clone());
        (0..loans).for_each(|n| folio.lend(n, n));
        folio.set_renewal_time(Duration::from_millis(200));
        folio.wire().set_latency(Duration::from_millis(5));
        world.aws.network.plug("folio", folio.router());
        world
            .aws
            .set_secret(&format!("renewals/{TENANT}"), secret());
        let common = [
            ("FOLIO_URL", "http://folio"),
            ("FOLIO_TENANTS", TENANT),
            ("FOLIO_SECRET_PREFIX", "renewals/"),
        ];
        let settings = [&common, settings].concat();
        let service = world
            .function("renewals-api", &settings)
            .with_timeout(Duration::from_secs(150));
        let worker = world
            .function("renewals-worker", &settings)
            .with_timeout(Duration::from_secs(300));
        Self {
            world,
            folio,
            service,
            worker,
        }
    }

    pub fn entries(&self, loans: Range<usize>) -> Value {
        loans.map(|n| entry(&self.folio, n)).collect()
    }

    /// A request from a member of staff who has just logged in.
    pub async fn request(
        &self,
        method: &str,
        target: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> Answer {
        let token = self.folio.token(DESK_USER);
        let headers = [
            &[("x-okapi-tenant", TENANT), ("x-okapi-token", &token)],
            headers,
        ]
        .concat();
        self.service
            .request(method, target, &headers, body.as_bytes())
            .await
    }

    pub async fn get(&self, target: &str) -> Answer {
        self.request("GET", target, &[], "").await
    }

    pub async fn post(&self, entries: Value) -> Answer {
        self.request("POST", PATH, &[], &json!({"renewals": entries}).to_string())
            .await
    }

    /// Ticks until the job is done, and gives its pages.
    pub async fn finish(&self, accepted: &Answer) -> Vec<Value> {
        let url = accepted.body["url"]
            .as_str()
            .unwrap_or_else(|| panic!("no job in {accepted:?}"));
        let mut ticks = 0;
        while self.get(url).await.body["status"] != "done" {
            ticks += 1;
            assert!(ticks < 200, "the job is stuck: {:?}", self.get(url).await);
            self.worker.tick().await.ok();
            tokio::time::sleep(Duration::from_secs(30)).await;
        }
        let (mut pages, mut offset) = (Vec::new(), Some(0));
        while let Some(next) = offset {
            let page = self.get(&format!("{url}/results?offset={next}")).await.body;
            offset = page["nextOffset"].as_u64();
            pages.push(page);
        }
        for (list, total) in [
            ("success", "totalSuccess"),
            ("failure", "totalFailure"),
            ("error", "totalError"),
        ] {
            assert_eq!(
                pages[0][total],
                pages
                    .iter()
                    .map(|page| page[list].as_array().unwrap().len())
                    .sum::<usize>()
            );
        }
        pages
    }

    /// The one page of results of these entries.
    pub async fn results(&self, entries: Value) -> Value {
        self.finish(&self.post(entries).await).await.remove(0)
    }

    /// Renews `loans`, and checks the results against the ledger.
    pub async fn renew(&self, loans: Range<usize>) -> Value {
        let page = self.results(self.entries(loans.clone())).await;
        self.judge(loans, std::slice::from_ref(&page));
        page
    }

    pub fn judge(&self, loans: Range<usize>, pages: &[Value]) -> Verdict {
        let verdict = verdict(&self.folio, loans, pages);
        assert!(verdict.is_clean(), "{verdict:?}");
        verdict
    }

    /// Gives `fault` to the next `times` renewals of loan `n`, in front of the gateway.
    pub fn fail_renewal(&self, n: usize, mut times: usize, fault: Fault) {
        self.folio.wire().intercept(move |request| {
            (times > 0 && String::from_utf8_lossy(&request.body).contains(&item_id(n))).then(|| {
                times -= 1;
                fault.clone()
            })
        });
    }

    pub fn calls(&self, loans: Range<usize>) -> Vec<usize> {
        loans.map(|n| self.folio.loan(n).calls).collect()
    }
}
