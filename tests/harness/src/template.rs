//! A template as CloudFormation reads it: expanded by SAM's translator, and evaluated for given parameters.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use crate::emulator::{REGION, tool};
use crate::root;

/// The first release whose stacks must still upgrade.
pub const RELEASED: &str = "d18231a";

/// Expands standard input. The round trip through JSON gives each alias a copy of its own, as `sam deploy` does.
const TRANSLATE: &str = "
import json, sys
from samtranslator.parser.parser import Parser
from samtranslator.translator.translator import Translator
from samtranslator.yaml_helper import yaml_parse
template = json.loads(json.dumps(yaml_parse(sys.stdin.read())))
for resource in template['Resources'].values():
    if resource['Type'] == 'AWS::Serverless::Function':
        resource['Properties']['CodeUri'] = 's3://code/zip'
json.dump(Translator({}, Parser()).translate(template, {}), sys.stdout)
";

/// An expanded template.
pub struct Template(pub Value);

/// The text of `template.yaml` at [`RELEASED`].
pub fn released_text() -> Result<String> {
    let shown = Command::new("git")
        .args(["show", &format!("{RELEASED}:template.yaml")])
        .current_dir(root())
        .output()?;
    ensure!(
        shown.status.success(),
        "this needs the repository's history: {}",
        String::from_utf8_lossy(&shown.stderr)
    );
    Ok(String::from_utf8(shown.stdout)?)
}

impl Template {
    /// This checkout's.
    pub fn current() -> Result<Self> {
        Self::expand(&std::fs::read_to_string(root().join("template.yaml"))?)
    }

    /// Any template, from its text.
    pub fn expand(yaml: &str) -> Result<Self> {
        let mut python = Command::new(tool("sam", "python")?);
        python
            .args(["-c", TRANSLATE])
            .env_clear()
            .env("AWS_DEFAULT_REGION", REGION)
            .env("LANG", "C.UTF-8");
        python
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut child = python.spawn()?;
        child
            .stdin
            .take()
            .context("it is piped")?
            .write_all(yaml.as_bytes())?;
        let output = child.wait_with_output()?;
        ensure!(output.status.success(), "SAM cannot expand the template");
        Ok(Self(serde_json::from_slice(&output.stdout)?))
    }

    /// The resources that exist with these parameters, by logical id. In them, each `Fn::If` is decided, a `Ref` to a
    /// parameter is its value as text, and `AWS::NoValue` is left out. A rule that fails is an error.
    pub fn resources(&self, parameters: &[(&str, &str)]) -> Result<BTreeMap<String, Value>> {
        let mut values = BTreeMap::new();
        for (name, parameter) in members(&self.0["Parameters"]) {
            let default = &parameter["Default"];
            values.insert(
                name.as_str(),
                default
                    .as_str()
                    .map_or_else(|| default.to_string(), Into::into),
            );
        }
        for (name, value) in parameters {
            ensure!(
                values.insert(name, (*value).into()).is_some(),
                "the template has no parameter {name}"
            );
        }
        let stack = Evaluation {
            template: &self.0,
            values,
        };
        for (_, rule) in members(&self.0["Rules"]) {
            let applies = rule
                .get("RuleCondition")
                .is_none_or(|condition| stack.holds(condition));
            let mut assertions = rule["Assertions"].as_array().into_iter().flatten();
            if let Some(failed) =
                assertions.find(|assertion| applies && !stack.holds(&assertion["Assert"]))
            {
                bail!("{}", failed["AssertDescription"]);
            }
        }
        let exists = |resource: &Value| {
            resource
                .get("Condition")
                .is_none_or(|name| stack.named(name))
        };
        let existing = members(&self.0["Resources"]).filter(|(_, resource)| exists(resource));
        Ok(existing
            .map(|(id, resource)| (id.clone(), stack.value(resource).unwrap_or_default()))
            .collect())
    }
}

/// The names that an evaluated resource refers to, and so the resources that it waits for.
pub fn references(value: &Value) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for (key, inner) in members(value) {
        let first = inner.as_str().or(inner[0].as_str()).unwrap_or_default();
        let names: Vec<&str> = match key.as_str() {
            "Ref" | "Fn::GetAtt" | "DependsOn" => vec![first],
            "Fn::Sub" => first
                .split("${")
                .skip(1)
                .filter(|rest| inner[1].get(name_in(rest)).is_none())
                .collect(),
            _ => Vec::new(),
        };
        found.extend(names.into_iter().map(|text| name_in(text).to_owned()));
        found.extend(references(inner));
    }
    found.extend(value.as_array().into_iter().flatten().flat_map(references));
    found
}

/// `Bucket` in `Bucket.Arn}/key`.
fn name_in(text: &str) -> &str {
    text.split(['.', '}']).next().unwrap_or_default()
}

fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

struct Evaluation<'a> {
    template: &'a Value,
    values: BTreeMap<&'a str, String>,
}

impl Evaluation<'_> {
    fn named(&self, condition: &Value) -> bool {
        self.holds(&self.template["Conditions"][condition.as_str().unwrap_or_default()])
    }

    fn holds(&self, condition: &Value) -> bool {
        let (function, operands) = members(condition)
            .next()
            .expect("a condition is a function");
        let mut all = operands.as_array().into_iter().flatten();
        match function.as_str() {
            "Condition" => self.named(operands),
            "Fn::Equals" => self.value(&operands[0]) == self.value(&operands[1]),
            "Fn::Not" => !self.holds(&operands[0]),
            "Fn::And" => all.all(|operand| self.holds(operand)),
            "Fn::Or" => all.any(|operand| self.holds(operand)),
            other => panic!("a condition uses {other}"),
        }
    }

    fn value(&self, value: &Value) -> Option<Value> {
        if let Some(choice) = value.get("Fn::If") {
            return self.value(&choice[if self.named(&choice[0]) { 1 } else { 2 }]);
        }
        match (value, value["Ref"].as_str()) {
            (_, Some("AWS::NoValue")) => None,
            (_, Some(name)) if self.values.contains_key(name) => Some(json!(self.values[name])),
            (Value::Array(all), _) => Some(all.iter().filter_map(|one| self.value(one)).collect()),
            (Value::Object(all), _) => Some(Value::Object(
                all.iter()
                    .filter_map(|(key, one)| Some((key.clone(), self.value(one)?)))
                    .collect(),
            )),
            _ => Some(value.clone()),
        }
    }
}
