//! What to send for one document: its edits merged in, and its roles as the repository has them now.

use serde_json::Value;
use shelfstream_delivery::Fault;
use shelfstream_delivery::memo::Memo;

use super::bulk::Action;
use super::{Stored, Writer};
use crate::fedora::Answer;
use crate::graph::{Edit, merge};
use crate::path::Path;
use crate::roles;

pub(super) struct Plan {
    pub action: Action,
    /// The path whose ACL gave the roles, if they were computed.
    pub roles_from: Option<Path>,
}

impl Writer<'_> {
    /// Gives nothing if the document is to stay as it is. `edits` are positions in [`Writer::edits`].
    pub(super) async fn plan(
        &self,
        edits: &[usize],
        stored: Stored,
        acls: &Memo<Result<Vec<Value>, Fault>>,
    ) -> Result<Option<Plan>, Fault> {
        let version = stored.version()?;
        let id = stored.id;
        let edits: Vec<&Edit> = edits.iter().map(|edit| self.edits[*edit]).collect();
        let Some(mut document) = merge(&id, stored.source, &edits, self.invocation.now()) else {
            return Ok(version.map(|version| Plan {
                action: Action::delete(id, &version),
                roles_from: None,
            }));
        };
        let mut changed = edits.iter().any(|edit| !edit.is_idle());
        let mut roles_from = None;
        if let Some(giver) = self.path_for_roles(&id, &edits).await? {
            let (roles, guarded) =
                roles::read(self.reader, acls, &id, giver, &document["isPartOf"]).await?;
            let roles = Value::from(roles);
            changed |= document["roles"] != roles;
            document["roles"] = roles;
            roles_from = Some(guarded);
        }
        Ok(changed.then(|| Plan {
            action: Action::put(id, version, document),
            roles_from,
        }))
    }

    /// A path for which the document's roles are to be computed, unless they are given or must stay as they are.
    async fn path_for_roles<'e>(
        &self,
        id: &str,
        edits: &[&'e Edit<'e>],
    ) -> Result<Option<&'e Path>, Fault> {
        if let Some(giver) = edits.iter().find(|edit| edit.put.is_some()) {
            let has_own_roles = edits
                .iter()
                .flat_map(|edit| &edit.put)
                .any(|put| put.keys.contains_key("roles"));
            return Ok((!has_own_roles).then_some(&giver.event.path));
        }
        // A changed ACL has only one of a document's paths checked, and that one may be leaving or failing.
        let Some(edit) = edits.iter().find(|edit| edit.guarded) else {
            return Ok(None);
        };
        // What is gone has no ACL, and that must not make the rest of its document public.
        let resource = Path::parse(id).unwrap_or_else(|_| edit.event.path.base());
        Ok(
            matches!(self.reader.head(&resource).await?, Answer::Found(_))
                .then_some(&edit.event.path),
        )
    }
}
