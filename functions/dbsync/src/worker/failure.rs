//! Why a path failed, and how far that can be put down to the path.

use shelfstream_delivery::{Fault, FaultKind};

use crate::status::Address;

#[derive(Clone)]
pub struct Failure {
    pub fault: Fault,
    pub scope: Scope,
}

/// Whose request it was that failed.
#[derive(Clone, PartialEq, Eq)]
pub enum Scope {
    /// Not known to be this path's alone: it was for an ancestor, an ACL, the root, or several paths.
    Shared,
    /// A read of this very path.
    Read(Address),
    /// A request to the search server, which a bisection has put down to this path.
    Isolated,
}

impl Failure {
    pub fn reading(address: Address, fault: Fault) -> Self {
        Self {
            fault,
            scope: Scope::Read(address),
        }
    }

    pub fn isolated(fault: Fault) -> Self {
        Self {
            fault,
            scope: Scope::Isolated,
        }
    }

    /// The address to send a canary to, if only that can tell whether the path is at fault.
    pub fn address_in_doubt(&self) -> Option<&Address> {
        let in_doubt = self.fault.may_depend_on_request() && self.fault.kind != FaultKind::BadInput;
        match &self.scope {
            Scope::Read(address) if in_doubt => Some(address),
            _ => None,
        }
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self {
            fault,
            scope: Scope::Shared,
        }
    }
}
