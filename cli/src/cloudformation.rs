//! CloudFormation's `DescribeStacks`, signed by hand: its SDK would be one more client to compile, for this one call.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use aws_credential_types::provider::ProvideCredentials;
use serde::Deserialize;
use shelfstream_delivery::http::{Client, Reply, Request, parse_base_url};
use shelfstream_delivery::{Backends, Fault, Invocation, SystemClock};

use crate::parameters::Parameters;
use crate::stack::Stack;

/// A stack as CloudFormation has it.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Description {
    pub stack_status: String,
    #[serde(default)]
    parameters: List<Parameter>,
    #[serde(default)]
    outputs: List<StackOutput>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct StackOutput {
    pub output_key: String,
    #[serde(default)]
    pub output_value: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Parameter {
    parameter_key: String,
    #[serde(default)]
    parameter_value: String,
}

#[derive(Deserialize)]
struct List<T> {
    #[serde(default = "Vec::new")]
    member: Vec<T>,
}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self { member: Vec::new() }
    }
}

impl Description {
    pub fn outputs(&self) -> &[StackOutput] {
        &self.outputs.member
    }

    /// What it runs with. A stack whose creation was never begun, or was rolled back, runs nothing.
    pub fn parameters(&self) -> Option<Parameters> {
        let pairs = self
            .parameters
            .member
            .iter()
            .map(|one| (&one.parameter_key, &one.parameter_value));
        (!matches!(
            self.stack_status.as_str(),
            "REVIEW_IN_PROGRESS" | "ROLLBACK_COMPLETE"
        ))
        .then(|| pairs.collect())
    }
}

/// The stack, if there is one of that name.
pub async fn describe(stack: &Stack) -> Result<Option<Description>> {
    // The signing transport says only that there are none, and not why.
    let provider = stack
        .aws
        .config()
        .credentials_provider()
        .context("there are no AWS credentials")?;
    provider
        .provide_credentials()
        .await
        .context("there are no AWS credentials; run `aws login` or pass --profile")?;
    let endpoint = std::env::var("AWS_ENDPOINT_URL_CLOUDFORMATION")
        .ok()
        .filter(|url| !url.is_empty());
    let endpoint = stack
        .aws
        .config()
        .endpoint_url()
        .map(Into::into)
        .or(endpoint);
    let mut url = parse_base_url(&endpoint.unwrap_or_else(|| public_endpoint(&stack.region)))
        .map_err(|problem| anyhow!("CloudFormation's endpoint: {problem}"))?;
    let query = [
        ("Action", "DescribeStacks"),
        ("Version", "2010-05-15"),
        ("StackName", &stack.name),
    ];
    url.query_pairs_mut().extend_pairs(query);
    let invocation = Invocation::lasting(Arc::new(SystemClock), Duration::from_secs(60));
    let client = Client::new(stack.aws.signing_transport("cloudformation"));
    let found = client.call(&invocation, &Request::get(url), read).await;
    found.with_context(|| {
        format!(
            "the stack {} cannot be looked up in {}",
            stack.name, stack.region
        )
    })
}

fn public_endpoint(region: &str) -> String {
    let domain = match region.split('-').next() {
        Some("cn") => "amazonaws.com.cn",
        Some("eusc") => "amazonaws.eu",
        _ => "amazonaws.com",
    };
    format!("https://cloudformation.{region}.{domain}")
}

fn read(reply: &Reply) -> Result<Option<Description>, Fault> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Response {
        describe_stacks_result: Option<Found>,
        error: Option<Refusal>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Found {
        stacks: List<Description>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Refusal {
        code: String,
        #[serde(default)]
        message: String,
    }
    match quick_xml::de::from_reader(&reply.body[..]) {
        Ok(Response {
            describe_stacks_result: Some(mut found),
            ..
        }) => Ok(found.stacks.member.pop()),
        Ok(Response {
            error: Some(Refusal { code, message }),
            ..
        }) => match code.as_str() {
            "ValidationError" if message.contains("does not exist") => Ok(None),
            "Throttling" => Err(Fault::outage(message)),
            _ => Err(Fault::new(
                reply.fault().kind,
                format_args!("{code}: {message}"),
            )),
        },
        _ => Err(Fault::new(
            reply.fault().kind,
            format_args!("{} with no answer of CloudFormation's", reply.fault()),
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(status: u16, body: &'static str) -> Result<Option<Description>, Fault> {
        read(&Reply {
            status: status.try_into().unwrap(),
            headers: Default::default(),
            body: body.into(),
        })
    }

    #[test]
    fn a_description_is_read_with_its_escapes_and_empty_values() {
        let body = r#"<DescribeStacksResponse xmlns="http://cloudformation.amazonaws.com/doc/2010-05-15/">
          <DescribeStacksResult><Stacks><member>
            <Parameters>
              <member><ParameterKey>GokbUrl</ParameterKey><ParameterValue/></member>
              <member><ParameterValue>https://a.example/?b&amp;c</ParameterValue><ParameterKey>SierraUrl</ParameterKey></member>
            </Parameters>
            <Tags/><StackStatus>UPDATE_COMPLETE</StackStatus>
          </member></Stacks></DescribeStacksResult></DescribeStacksResponse>"#;
        let found = answer(200, body).unwrap().unwrap();
        let parameters = found.parameters().unwrap();
        assert_eq!(
            (parameters.get("SierraUrl"), parameters.get("GokbUrl")),
            ("https://a.example/?b&c", "")
        );
        assert!(found.outputs().is_empty());
    }

    #[test]
    fn only_cloudformations_own_word_means_that_there_is_no_stack() {
        let absent = "<ErrorResponse><Error><Code>ValidationError</Code>\
                      <Message>Stack with id a does not exist</Message></Error></ErrorResponse>";
        assert!(answer(400, absent).unwrap().is_none());
        let denied = "<ErrorResponse><Error><Code>AccessDenied</Code><Message>no</Message></Error></ErrorResponse>";
        assert_eq!(
            answer(403, denied).err().unwrap().reason,
            "AccessDenied: no"
        );
        for (status, body) in [
            (200, ""),
            (200, "<html>Sign in</html>"),
            (404, "does not exist"),
        ] {
            assert!(answer(status, body).is_err(), "{body}");
        }
    }
}
