//! The keys that the file may have.

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;
use serde_saphyr::Spanned;

pub(super) type Text = Spanned<String>;
type List<T> = Option<Vec<T>>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct File {
    pub sources: Option<Sources>,
    pub destinations: Option<Destinations>,
    pub transforms: Option<Transforms>,
    pub pushables: Option<Pushables>,
    // The same file can configure PushKB's framework, which has no counterpart here.
    #[serde(rename = "micronaut")]
    _micronaut: IgnoredAny,
    #[serde(rename = "db")]
    _db: IgnoredAny,
    #[serde(rename = "vault")]
    _vault: IgnoredAny,
    #[serde(rename = "logger")]
    _logger: IgnoredAny,
    #[serde(rename = "taskscheduler")]
    _scheduler: IgnoredAny,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Sources {
    pub gokbs: List<GokbEntry>,
    pub gokbsources: List<SourceEntry>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Destinations {
    pub foliotenants: List<TenantEntry>,
    pub foliodestinations: List<DestinationEntry>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Pushables {
    pub pushtasks: List<TaskEntry>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Transforms {
    pub proteustransforms: List<TransformEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TransformEntry {
    pub slug: Text,
    pub name: Option<Text>,
    /// Variables are not expanded in it, since `${name}` is also how a replacement names a group.
    pub spec: Value,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct GokbEntry {
    pub name: Text,
    pub url: Text,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SourceEntry {
    pub name: Text,
    pub gokb: Text,
    pub r#type: Text,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TenantEntry {
    pub name: Text,
    pub authtype: Text,
    pub tenant: Text,
    pub baseurl: Text,
    pub user: Option<Text>,
    pub password: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct DestinationEntry {
    pub name: Text,
    pub foliotenant: Text,
    pub destinationtype: Text,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TaskEntry {
    pub source: Text,
    pub destination: Text,
    pub transform: Option<Text>,
}
