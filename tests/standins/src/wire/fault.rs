//! The ways a request can go wrong.

use std::time::Duration;

use serde_json::Value;

/// What happens to a request in place of normal service.
#[derive(Clone, Debug)]
pub enum Fault {
    /// The request is not handled and gets this reply.
    Reply {
        /// The HTTP status.
        status: u16,
        /// Header names and values. A `Date` here replaces the clock's.
        headers: Vec<(String, String)>,
        /// The body.
        body: Vec<u8>,
    },
    /// The request is handled after this long, even if its client has hung up by then.
    Delay(Duration),
    /// A gateway gives up on the request, and the server behind it works on.
    GatewayTimeout {
        /// 504, or 408 as on FOLIO's Eureka platform.
        status: u16,
        /// When the gateway answers.
        after: Duration,
        /// When the request is handled. It is in flight until then.
        handled_after: Duration,
    },
    /// The request is neither handled nor answered. It is in flight until its client hangs up.
    Hang,
    /// The request is not handled, and the connection breaks: in-process, a 200 whose body fails to read.
    Drop,
    /// The request is handled in full, and then the connection breaks as for [`Fault::Drop`].
    LoseReply,
}

impl Fault {
    /// A reply with this status and no body.
    pub fn status(status: u16) -> Self {
        Self::Reply {
            status,
            headers: Vec::new(),
            body: Vec::new(),
        }
    }

    /// A JSON reply.
    pub fn json(status: u16, body: Value) -> Self {
        Self::typed(status, "application/json", body.to_string())
    }

    /// An HTML reply, such as a proxy's error page.
    pub fn html(status: u16, body: &str) -> Self {
        Self::typed(status, "text/html", body.to_owned())
    }

    /// A 200 with no body.
    pub fn empty_200() -> Self {
        Self::status(200)
    }

    /// A 429 with `Retry-After`, in whole seconds.
    pub fn throttled(retry_after: Duration) -> Self {
        let headers = vec![("retry-after".to_owned(), retry_after.as_secs().to_string())];
        Self::Reply {
            status: 429,
            headers,
            body: Vec::new(),
        }
    }

    fn typed(status: u16, media_type: &str, body: String) -> Self {
        Self::Reply {
            status,
            headers: vec![("content-type".to_owned(), media_type.to_owned())],
            body: body.into(),
        }
    }
}
