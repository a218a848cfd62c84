//! The floor for cold starts: a function that builds the SDK clients named in `CLIENTS`, and answers each event with
//! one call to AWS. It has none of the product's code.

use aws_config::BehaviorVersion;
use aws_sdk_dynamodb::types::AttributeValue;
use lambda_runtime::{Error, LambdaEvent, service_fn};
use serde_json::Value;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let clients = std::env::var("CLIENTS")?;
    let table = std::env::var("TABLE")?;
    let config = aws_config::load_defaults(BehaviorVersion::latest()).await;
    let dynamo = aws_sdk_dynamodb::Client::new(&config);
    let _others = (
        clients
            .contains("kinesis")
            .then(|| aws_sdk_kinesis::Client::new(&config)),
        clients
            .contains("s3")
            .then(|| aws_sdk_s3::Client::new(&config)),
        clients
            .contains("secrets")
            .then(|| aws_sdk_secretsmanager::Client::new(&config)),
        clients
            .contains("sns")
            .then(|| aws_sdk_sns::Client::new(&config)),
    );
    let handle = async |_: LambdaEvent<Value>| {
        let part = || AttributeValue::S("floor".into());
        dynamo
            .get_item()
            .table_name(&table)
            .key("pk", part())
            .key("sk", part())
            .send()
            .await?;
        Ok::<_, Error>(Value::Null)
    };
    lambda_runtime::run(service_fn(handle)).await
}
