//! The template's parameters, and what follows from them. A test holds this to `template.yaml`.

use std::collections::BTreeMap;

/// The defaults that decisions here depend on. Every other parameter that is read here is empty by default, but for
/// the switches of [`OUTPUT_STREAMS`], which are on.
pub const DEFAULTS: &[(&str, &str)] = &[
    ("DetailedMetrics", "true"),
    ("ExistingServiceSecretName", "shelfstream/bib-service"),
    ("FedoraGatewaySecretName", "shelfstream/fedora-gateway"),
    ("FedoraSecretName", "shelfstream/fedora"),
    ("RenewalsSecretPrefix", "shelfstream/renewals/"),
    ("RunPoller", "true"),
    ("SearchAuth", "basic"),
    ("SearchSecretName", "shelfstream/search"),
    ("ServiceConcurrency", "0"),
    ("SierraSecretName", "shelfstream/sierra"),
    ("StreamRetentionDays", "7"),
    ("StreamShards", "1"),
];

/// Each pipeline, and the parameter that turns it on.
const SWITCHES: [(&str, &str); 5] = [
    ("sierra", "SierraUrl"),
    ("pushkb", "GokbUrl"),
    ("kbart", "SudocUrl"),
    ("dbsync", "FedoraUrl"),
    ("renewals", "RenewalsFolioUrl"),
];

/// A stream that only other systems read.
pub struct OutputStream {
    pub pipeline: &'static str,
    /// Its name in `init --streams`.
    pub word: &'static str,
    /// Its name in the template.
    pub name: &'static str,
    pub carries: &'static str,
}

const fn stream(
    pipeline: &'static str,
    word: &'static str,
    name: &'static str,
    carries: &'static str,
) -> OutputStream {
    OutputStream {
        pipeline,
        word,
        name,
        carries,
    }
}

pub const OUTPUT_STREAMS: &[OutputStream] = &[
    stream("sierra", "bib", "Bib", "each bib that the service stores"),
    stream(
        "sierra",
        "item",
        "Item",
        "each item that the service stores",
    ),
    stream(
        "sierra",
        "bib-bulk",
        "BibBulk",
        "bibs that are replayed on request",
    ),
    stream(
        "sierra",
        "item-bulk",
        "ItemBulk",
        "items that are replayed on request",
    ),
    stream("kbart", "with-ppn", "KbartWithPpn", "scored lines"),
    stream(
        "kbart",
        "from-print",
        "KbartFromPrint",
        "monographs with only a print record",
    ),
    stream(
        "kbart",
        "from-nothing",
        "KbartFromNothing",
        "monographs with no record",
    ),
    stream("kbart", "bypass", "KbartBypass", "lines that skip scoring"),
];

impl OutputStream {
    /// The parameter that turns it on and off.
    pub fn switch(&self) -> String {
        format!("Create{}Stream", self.name)
    }
}

/// The values that are given. The rest have the template's defaults.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Parameters(pub BTreeMap<String, String>);

impl<K: Into<String>, V: Into<String>> FromIterator<(K, V)> for Parameters {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        Self(
            pairs
                .into_iter()
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
        )
    }
}

impl Parameters {
    pub fn get(&self, name: &str) -> &str {
        let default = || {
            DEFAULTS
                .iter()
                .find(|(known, _)| *known == name)
                .map_or("", |(_, value)| value)
        };
        self.0.get(name).map_or_else(default, String::as_str)
    }

    pub fn is_given(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn is_set(&self, name: &str) -> bool {
        !self.get(name).is_empty()
    }

    /// A whole number. CloudFormation refuses anything else, so that is taken as 0.
    pub fn number(&self, name: &str) -> usize {
        self.get(name)
            .trim()
            .parse::<u16>()
            .unwrap_or_default()
            .into()
    }

    /// These, with `later` on top. SAM does the same: what it is not given keeps the value that is deployed.
    pub fn under(&self, later: &Self) -> Self {
        self.0.iter().chain(&later.0).collect()
    }

    pub fn pipelines(&self) -> impl Iterator<Item = &'static str> {
        SWITCHES
            .into_iter()
            .filter(|(_, switch)| self.is_set(switch))
            .map(|(pipeline, _)| pipeline)
    }

    pub fn has(&self, pipeline: &str) -> bool {
        self.pipelines().any(|on| on == pipeline)
    }

    pub fn has_catalog(&self) -> bool {
        self.has("sierra") && !self.is_set("ExistingServiceUrl")
    }

    /// The functions that answer HTTP, the status page among them.
    pub fn services(&self) -> usize {
        let own = self
            .pipelines()
            .filter(|pipeline| *pipeline != "sierra" || self.has_catalog())
            .count();
        own + usize::from(self.pipelines().next().is_some())
    }

    pub fn tenants(&self) -> impl Iterator<Item = &str> {
        self.get("RenewalsTenants")
            .split(',')
            .map(str::trim)
            .filter(|tenant| !tenant.is_empty())
    }

    /// Whether the stack would make this stream itself if its switch were on.
    pub fn may_create(&self, stream: &OutputStream) -> bool {
        let written = if stream.pipeline == "sierra" {
            self.has_catalog()
        } else {
            self.has(stream.pipeline)
        };
        written && !self.is_set(&format!("{}StreamName", stream.name))
    }

    pub fn creates(&self, stream: &OutputStream) -> bool {
        self.may_create(stream) && self.get(&stream.switch()) != "false"
    }

    /// The streams that the stack creates, by their names in the template.
    pub fn streams(&self) -> Vec<&'static str> {
        let sierra = ["BibId", "ItemId", "BibRecord", "ItemRecord"].into_iter();
        let sierra =
            sierra.filter(|name| self.has("sierra") && !self.is_set(&format!("{name}StreamName")));
        let others = [
            self.has("kbart").then_some("KbartLine"),
            self.has("dbsync").then_some("Path"),
        ];
        let outputs = OUTPUT_STREAMS
            .iter()
            .filter(|stream| self.creates(stream))
            .map(|stream| stream.name);
        sierra
            .chain(others.into_iter().flatten())
            .chain(outputs)
            .collect()
    }
}
