//! The template's parameters, and what follows from them. A test holds this to `template.yaml`.

use std::collections::BTreeMap;

use shelfstream_console::pipelines::{OutputStream, PIPELINES, Pipeline, Trigger};

const STACK_DEFAULTS: &[(&str, &str)] = &[
    ("DetailedMetrics", "true"),
    ("ServiceConcurrency", "0"),
    ("StreamRetentionDays", "7"),
    ("StreamShards", "1"),
];

/// The defaults that decisions here depend on. Every other parameter that is read here is empty by default, but for
/// the switches of the output streams, which are on.
pub fn defaults() -> impl Iterator<Item = &'static (&'static str, &'static str)> {
    let own = PIPELINES
        .iter()
        .flat_map(|pipeline| pipeline.deployment.defaults);
    STACK_DEFAULTS.iter().chain(own)
}

/// The output streams of the pipeline with this name.
pub fn output_streams(pipeline: &str) -> &'static [OutputStream] {
    let found = PIPELINES.iter().find(|known| known.name == pipeline);
    found.map_or(&[], |pipeline| pipeline.deployment.output_streams)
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
            defaults()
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

    /// The pipelines that are turned on.
    pub fn pipelines(&self) -> impl Iterator<Item = &'static Pipeline> {
        PIPELINES
            .iter()
            .filter(|pipeline| self.is_set(pipeline.deployment.switch))
    }

    pub fn has(&self, pipeline: &str) -> bool {
        self.pipelines().any(|on| on.name == pipeline)
    }

    pub fn has_catalog(&self) -> bool {
        self.has("sierra") && !self.is_set("ExistingServiceUrl")
    }

    /// The functions that answer HTTP, the status page among them.
    pub fn services(&self) -> usize {
        let own = self
            .pipelines()
            .flat_map(Pipeline::functions)
            .filter(|stage| stage.trigger == Trigger::Http)
            .filter(|stage| stage.function != "catalog" || self.has_catalog())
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
        self.written_outputs()
            .any(|written| written.name == stream.name)
            && !self.has_existing(stream.name)
    }

    /// Sierra's output streams are written by our Bib/Item service.
    fn written_outputs(&self) -> impl Iterator<Item = &'static OutputStream> {
        self.pipelines()
            .filter(|pipeline| pipeline.name != "sierra" || self.has_catalog())
            .flat_map(|pipeline| pipeline.deployment.output_streams)
    }

    fn has_existing(&self, stream: &str) -> bool {
        self.is_set(&format!("{stream}StreamName"))
    }

    pub fn creates(&self, stream: &OutputStream) -> bool {
        self.may_create(stream) && self.get(&stream.switch()) != "false"
    }

    /// The streams that the stack creates, by their names in the template.
    pub fn streams(&self) -> Vec<&'static str> {
        let between_stages = self
            .pipelines()
            .flat_map(|pipeline| pipeline.deployment.streams.iter().copied())
            .filter(|name| !self.has_existing(name));
        let outputs = self
            .written_outputs()
            .filter(|stream| self.creates(stream))
            .map(|stream| stream.name);
        between_stages.chain(outputs).collect()
    }
}
