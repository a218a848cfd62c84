//! Switching packages on and off, and the call-back that asks for a package's titles.

use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::response::Response;
use futures::FutureExt;
use futures::future::BoxFuture;
use serde_json::{Value, json};

use super::auth::{Refusal, admit, json_body};
use super::binding::list;
use super::{CallBack, Folio, Package};
use crate::{Seen, lock, reply};

type Hook = Arc<dyn Fn(String, Value) -> BoxFuture<'static, u16> + Send + Sync>;

#[derive(Default)]
pub(super) struct CallBacks {
    hook: Option<Hook>,
    pub(super) log: Vec<CallBack>,
}

impl Folio {
    /// Sets how call-backs are sent: `hook` gets the whole URL and the JSON body, and returns the HTTP status.
    /// The stand-in opens no connection of its own, so without a hook call-backs are only logged.
    pub fn on_call_back<F>(&self, hook: impl Fn(String, Value) -> F + Send + Sync + 'static)
    where
        F: Future<Output = u16> + Send + 'static,
    {
        lock(&self.call_backs).hook = Some(Arc::new(move |url, body| hook(url, body).boxed()));
    }

    /// Switches a package on, makes the call-back once and returns its status. Panics if the slug is unknown.
    ///
    /// `None` if no call was made: the package was on already, has had no Pkg with a `gokb_uuid`, has had no PCI to
    /// give it an address, or there is no hook.
    pub async fn switch_on(&self, tenant: &str, package_slug: &str) -> Option<u16> {
        self.call_back(self.switch(tenant, package_slug, true)?)
            .await
    }

    /// Pauses a package. Panics if the slug is unknown.
    pub fn switch_off(&self, tenant: &str, package_slug: &str) {
        self.switch(tenant, package_slug, false);
    }

    fn switch(&self, name: &str, slug: &str, on: bool) -> Option<CallBack> {
        self.with(name, |tenant| {
            let package = tenant
                .packages
                .by_key
                .get_mut(slug)
                .unwrap_or_else(|| panic!("no package {slug} in {name}"));
            let was_on = std::mem::replace(&mut package.syncing, on);
            (on && !was_on).then(|| request_for_titles(name, package))?
        })
    }

    async fn call_back(&self, call: CallBack) -> Option<u16> {
        let (row, hook) = {
            let mut call_backs = lock(&self.call_backs);
            call_backs.log.push(call.clone());
            (call_backs.log.len() - 1, call_backs.hook.clone()?)
        };
        let status = hook(call.url, call.body).await;
        lock(&self.call_backs).log[row].status = Some(status);
        Some(status)
    }
}

fn request_for_titles(tenant: &str, package: &Package) -> Option<CallBack> {
    let uuid = package
        .identifiers
        .iter()
        .find(|identifier| identifier["namespace"] == "gokb_uuid")?;
    Some(CallBack {
        tenant: tenant.to_owned(),
        url: format!(
            "{}/public/temporarypushtask",
            package.content_ingress_url.as_ref()?.trim_end_matches('/')
        ),
        body: json!({"pushTaskId": package.content_ingress_id.as_ref()?, "filterContext": uuid["value"]}),
        status: None,
    })
}

pub(super) async fn control(
    State(folio): State<Folio>,
    request: Extension<Seen>,
) -> Result<Response, Refusal> {
    let tenant = admit(&folio, &request)?;
    let body = json_body(&request)?;
    let on = match body["syncState"].as_str() {
        Some("SYNCHRONIZING") => true,
        Some("PAUSED") => false,
        _ => {
            return Err(Refusal::Text(
                400,
                "syncState must be SYNCHRONIZING or PAUSED",
            ));
        }
    };
    let ids = list(&body["packageIds"]);
    let slugs: Vec<_> = folio.with(tenant, |tenant| {
        let chosen = tenant
            .packages
            .by_key
            .iter()
            .filter(|(_, package)| ids.iter().any(|id| *id == package.id));
        chosen.map(|(slug, _)| slug.clone()).collect()
    });
    for call in slugs
        .iter()
        .filter_map(|slug| folio.switch(tenant, slug, on))
    {
        // A queued job makes the call, so the reply does not wait for it.
        let folio = folio.clone();
        tokio::spawn(async move { folio.call_back(call).await });
    }
    Ok(reply::json(
        200,
        &json!({"success": true, "packagesUpdated": slugs.len()}),
    ))
}
