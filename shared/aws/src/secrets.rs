//! [`Vault`] on Secrets Manager.

use async_trait::async_trait;
use aws_sdk_secretsmanager::Client;
use aws_sdk_secretsmanager::error::ProvideErrorMetadata;
use shelfstream_delivery::Fault;
use shelfstream_delivery::secret::Vault;

use crate::{Lazy, sdk_fault};

const NOT_FOUND: Option<&str> = Some("ResourceNotFoundException");

pub(crate) struct SecretsManager(pub Lazy<Client>);

#[async_trait]
impl Vault for SecretsManager {
    async fn read(&self, name: &str) -> Result<String, Fault> {
        let reply = self.0.get_secret_value().secret_id(name).send().await;
        let text = reply
            .map_err(|error| sdk_fault("GetSecretValue", name, &error))?
            .secret_string;
        text.ok_or_else(|| {
            Fault::misconfigured(format_args!(
                "the secret {name} is binary, and must be text"
            ))
        })
    }

    async fn write(&self, name: &str, value: &str) -> Result<(), Fault> {
        match self
            .0
            .put_secret_value()
            .secret_id(name)
            .secret_string(value)
            .send()
            .await
        {
            Err(error) if error.code() == NOT_FOUND => {
                let created = self
                    .0
                    .create_secret()
                    .name(name)
                    .secret_string(value)
                    .send()
                    .await;
                created
                    .map(drop)
                    .map_err(|error| sdk_fault("CreateSecret", name, &error))
            }
            put => put
                .map(drop)
                .map_err(|error| sdk_fault("PutSecretValue", name, &error)),
        }
    }

    async fn remove(&self, name: &str) -> Result<(), Fault> {
        // A secret that waits out a recovery window would keep its name from being used again.
        match self
            .0
            .delete_secret()
            .secret_id(name)
            .force_delete_without_recovery(true)
            .send()
            .await
        {
            Err(error) if error.code() != NOT_FOUND => Err(sdk_fault("DeleteSecret", name, &error)),
            _ => Ok(()),
        }
    }
}
