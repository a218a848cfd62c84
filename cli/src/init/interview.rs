//! One run's questions and what they have settled so far. Nothing is stored until they are all answered and tried.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use serde_json::{Map, Value};
use shelfstream_console::pipelines::OutputStream;
use shelfstream_delivery::Backends;

use super::ask::{Asker, Question, Rule};
use super::choices::Plan;
use super::rules;
use crate::parameters::output_streams;
use crate::stack::{DEFAULT_STACK, Stack};

pub struct Interview<'a> {
    pub asker: &'a Asker,
    pub stack: &'a Stack,
    pub plan: Plan,
    /// By name.
    pub secrets: BTreeMap<String, Candidate>,
}

/// A secret as the functions would read it.
pub struct Candidate {
    pub text: String,
    pub effect: Effect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Effect {
    Created,
    Replaced,
    Kept,
}

/// A member of a secret's JSON.
pub enum Field<'a> {
    Plain {
        key: &'a str,
        flag: &'a str,
        prompt: &'a str,
        given: Option<&'a str>,
    },
    Hidden {
        key: &'a str,
        variable: &'a str,
        prompt: &'a str,
    },
}

pub fn required<'a>(flag: &'a str, prompt: &'a str, rule: Rule) -> Question<'a> {
    Question {
        flag,
        prompt,
        rule,
        optional: false,
    }
}

pub fn optional<'a>(flag: &'a str, prompt: &'a str, rule: Rule) -> Question<'a> {
    Question {
        flag,
        prompt,
        rule,
        optional: true,
    }
}

/// A key that a server made up has no spaces around it. A password that a person chose may.
fn without_pasted_spaces(key: &str, variable: &str, secret: String) -> String {
    if key != "password" {
        return secret.trim().into();
    }
    if secret != secret.trim() {
        eprintln!("note: {variable} starts or ends with a space, which is kept");
    }
    secret
}

impl Interview<'_> {
    /// Asks for a parameter. The question becomes its comment in the file.
    pub fn parameter(
        &mut self,
        name: &str,
        question: Question,
        given: &Option<String>,
    ) -> Result<String> {
        let current = self.plan.effective().get(name).to_owned();
        let answer = self.asker.text(&question, given.as_deref(), &current)?;
        if answer != current || (!question.optional && !self.plan.file.is_given(name)) {
            self.plan.set(name, &answer, question.prompt);
        }
        Ok(answer)
    }

    /// A parameter that few stacks need, and that is therefore not asked for.
    pub fn flag(&mut self, name: &str, question: Question, given: &Option<String>) -> Result<()> {
        if given.is_some() {
            self.parameter(name, question, given)?;
        }
        Ok(())
    }

    /// The value of a parameter that names a secret. The defaults are the same for every stack, so a new pipeline in a
    /// stack of another name gets its own: a trial stack must not replace the credentials of the real one.
    pub fn secret_name(&mut self, pipeline: &str, parameter: &str) -> String {
        let current = self.plan.effective().get(parameter).to_owned();
        let in_use = self.plan.file.is_given(parameter)
            || self.plan.file.has(pipeline)
            || self.plan.running().has(pipeline);
        match current.strip_prefix(&format!("{DEFAULT_STACK}/")) {
            Some(rest) if !in_use && self.stack.name != DEFAULT_STACK => {
                let own = format!("{}/{rest}", self.stack.name);
                self.plan.set(parameter, &own, "In Secrets Manager.");
                own
            }
            _ => current,
        }
    }

    /// Settles what a secret will hold, and gives that. One that is stored already is kept unless more is supplied.
    pub async fn secret(&mut self, name: &str, fields: &[Field<'_>]) -> Result<Value> {
        let stored = match self.stack.aws.vault().read(name).await {
            Ok(text) => Some(text),
            // Not every misconfiguration: a binary secret is one too, and would be replaced without a question.
            Err(fault) if fault.reason.contains("ResourceNotFoundException") => None,
            Err(fault) => return Err(fault).context("nothing was stored"),
        };
        let old: Map<String, Value> = stored
            .as_ref()
            .and_then(|text| serde_json::from_str(text).ok())
            .unwrap_or_default();
        let old_text = |key: &str| old.get(key).and_then(Value::as_str).unwrap_or_default();
        let untouched = fields.iter().all(|field| match *field {
            Field::Plain { key, given, .. } => {
                !old_text(key).is_empty() && given.is_none_or(|new| new == old_text(key))
            }
            Field::Hidden { key, variable, .. } => {
                !old_text(key).is_empty() && self.asker.supplied(variable).is_none()
            }
        });
        let mut new = old.clone();
        if !(untouched
            && self
                .asker
                .confirm(&format!("Keep the credentials in the secret {name}?"), true)?)
        {
            for field in fields {
                let (key, value) = match *field {
                    Field::Plain {
                        key,
                        flag,
                        prompt,
                        given,
                    } => (
                        key,
                        self.asker.text(
                            &required(flag, prompt, rules::any),
                            given,
                            old_text(key),
                        )?,
                    ),
                    Field::Hidden {
                        key,
                        variable,
                        prompt,
                    } => (
                        key,
                        without_pasted_spaces(key, variable, self.asker.secret(variable, prompt)?),
                    ),
                };
                new.insert(key.into(), value.into());
            }
        }
        let effect = match stored {
            None => Effect::Created,
            Some(_) if new == old => Effect::Kept,
            Some(_) => Effect::Replaced,
        };
        let new = Value::Object(new);
        self.secrets.insert(
            name.into(),
            Candidate {
                text: new.to_string(),
                effect,
            },
        );
        Ok(new)
    }

    /// Asks which of a pipeline's output streams someone will read.
    pub fn streams(&mut self, pipeline: &str, given: Option<&[String]>) -> Result<()> {
        if let Some(words) = given {
            ensure!(
                words.len() == 1 || words.iter().all(|word| word != "none"),
                "--streams has none beside a stream"
            );
        }
        let running = self.plan.running();
        let next = self.plan.effective();
        let streams = Vec::from_iter(
            output_streams(pipeline)
                .iter()
                .filter(|one| next.may_create(one)),
        );
        let mut wanted = given.map(<[String]>::to_vec);
        if wanted.is_none() && self.asker.terminal && !streams.is_empty() {
            eprintln!(
                "These Kinesis streams are only for other systems to read, and each costs $11 a month or more:"
            );
            streams
                .iter()
                .for_each(|stream| eprintln!("  {:<14}{}", stream.word, stream.carries));
            let chosen = |stream: &OutputStream| {
                running.creates(stream) || self.plan.file.is_given(&stream.switch())
            };
            let on = streams
                .iter()
                .filter(|stream| next.creates(stream) && chosen(stream))
                .map(|stream| stream.word);
            let known = Vec::from_iter(streams.iter().map(|stream| stream.word));
            wanted = Some(self.asker.some_of(
                "Which will something read?",
                &known,
                &Vec::from_iter(on),
            )?);
        }
        self.plan.choose_streams(pipeline, wanted.as_deref());
        Ok(())
    }
}
