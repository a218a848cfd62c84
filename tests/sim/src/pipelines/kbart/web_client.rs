//! Someone who asks the web service. Under faults it may say that it has failed, but never give a wrong answer.

use std::cell::RefCell;
use std::rc::Rc;

use serde_json::Value;
use shelfstream_delivery::http::Url;
use shelfstream_harness::kbart::{PROVIDER, print_ppn};
use shelfstream_harness::world::Lambda;
use shelfstream_kbart::line::Column;
use tokio::task::spawn_local;

use super::sudoc::BadQuestion;
use super::titles::{Expected, Title};
use crate::injector::FaultInjector;
use crate::verdict::{Breach, Findings};

#[derive(Clone)]
pub struct WebClient {
    injector: FaultInjector,
    service: Lambda,
    /// The titles that Sudoc fails on for good.
    bad_titles: Vec<usize>,
    wrong_answers: Rc<RefCell<Vec<String>>>,
}

impl WebClient {
    pub fn new(injector: &FaultInjector, service: Lambda, bad_questions: &[BadQuestion]) -> Self {
        Self {
            injector: injector.clone(),
            service,
            bad_titles: bad_questions.iter().map(|bad| bad.title).collect(),
            wrong_answers: Rc::default(),
        }
    }

    /// Asks in the background.
    pub fn ask_in_background(&self) {
        let web_client = self.clone();
        let title = Title::sound(&mut self.injector.rng());
        spawn_local(async move { web_client.ask(title).await });
    }

    /// Asks once more, now that the faults have stopped.
    pub async fn judge(&self, findings: &mut Findings) {
        let mut rng = self.injector.rng();
        let good_title = std::iter::repeat_with(|| Title::sound(&mut rng))
            .find(|title| !self.bad_titles.contains(&title.number()))
            .expect("most titles are good");
        findings.require(
            self.ask(good_title).await,
            Breach::Stuck,
            "the web service does not answer",
        );
        self.wrong_answers
            .borrow()
            .iter()
            .for_each(|answer| findings.breach(Breach::Invented, answer));
    }

    /// Gives whether there was an answer.
    async fn ask(&self, title: Title) -> bool {
        let mut url = Url::parse("http://service/").expect("it is a URL");
        url.query_pairs_mut()
            .append_pair("provider", PROVIDER)
            .extend_pairs(Column::NAMES.into_iter().zip(title.cells(0)));
        let target = format!("/api/v1/bestPpn?{}", url.query().unwrap_or_default());
        let answer = self.service.call("GET", &target, &Value::Null).await;
        let answered = answer.status == 200 && answer.body.get("logs").is_none();
        let right = match title.expected(false) {
            Expected::InPrint => print_ppn(title.number()),
            expected => expected.ppn().into(),
        };
        if answered && answer.body["ppn"].as_str().unwrap_or_default() != right {
            self.wrong_answers.borrow_mut().push(format!(
                "the web service gave {} for {title:?}",
                answer.body
            ));
        }
        answered
    }
}
