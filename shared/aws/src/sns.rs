//! [`Topic`] on SNS.

use async_trait::async_trait;
use aws_sdk_sns::Client;
use shelfstream_delivery::Fault;
use shelfstream_delivery::notice::{Notice, Topic};

use crate::{Lazy, sdk_fault};

pub(crate) struct SnsTopic {
    pub client: Lazy<Client>,
    pub arn: String,
}

#[async_trait]
impl Topic for SnsTopic {
    async fn notify(&self, notice: &Notice) -> Result<(), Fault> {
        let request = self
            .client
            .publish()
            .topic_arn(&self.arn)
            .subject(notice.subject())
            .message(notice.body());
        request
            .send()
            .await
            .map(drop)
            .map_err(|error| sdk_fault("Publish", &self.arn, &error))
    }
}
