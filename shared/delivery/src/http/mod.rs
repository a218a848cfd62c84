//! Calling remote systems: time limits, retries, tokens, and the one place where a status is classed.

mod client;
mod login;
mod reply;
mod request;

pub use client::{Attempt, Client, Transport};
pub use login::{ClientCredentials, CredentialStyle, Login, PasswordGrant, StoredToken, Token};
pub use reply::Reply;
pub use request::{Request, Retry, join, parse_base_url};
pub use url::Url;
