//! PushKB's bootstrap YAML. Where PushKB skips an entry or falls back to a default, this names the line and stops.

mod file;

use std::collections::BTreeMap;

use shelfstream_folio::Credentials;
use shelfstream_transforms::built_in;
use uuid::Uuid;

use self::file::{
    DestinationEntry, File, GokbEntry, SourceEntry, TaskEntry, TenantEntry, Text, TransformEntry,
};
use super::{
    Declared, Destination, Gokb, Kind, MISMATCH, Object, Source, Task, Tenant, Transform, rules,
    suits, transform_id,
};

/// The largest file that is read. A hundred tenants take 50 KB.
pub const MAX_BYTES: usize = 4 << 20;

/// A mistake in the file.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct Mistake {
    /// Where it is.
    pub line: u64,
    /// What it is. It never quotes a password.
    pub problem: String,
}

/// What a file declares.
#[derive(Default)]
pub struct Bootstrap {
    /// The objects, each after those it refers to.
    pub objects: Vec<Declared>,
    /// What was passed over, as PushKB passes over it.
    pub notes: Vec<String>,
}

/// Reads a file. `variable` gives the values for `${NAME}` and `${NAME:default}`.
pub fn parse(yaml: &str, variable: &dyn Fn(&str) -> Option<String>) -> Result<Bootstrap, Mistake> {
    parse_beside(yaml, variable, &[])
}

/// The same, for a stack that has the transforms `stored` already, which tasks may then name.
pub fn parse_beside(
    yaml: &str,
    variable: &dyn Fn(&str) -> Option<String>,
    stored: &[Uuid],
) -> Result<Bootstrap, Mistake> {
    let file: Option<File> = serde_saphyr::from_str(yaml).map_err(|error| Mistake {
        line: error.location().map_or(1, |location| location.line()),
        // The snippet would show neighbouring lines, and so perhaps a password.
        problem: error.without_snippet().to_string(),
    })?;
    let File {
        sources,
        destinations,
        transforms,
        pushables,
        ..
    } = file.unwrap_or_default();
    let sources = sources.unwrap_or_default();
    let destinations = destinations.unwrap_or_default();
    let mut reader = Reader {
        variable,
        stored,
        found: Bootstrap::default(),
        names: BTreeMap::new(),
        lines: BTreeMap::new(),
    };
    sources
        .gokbs
        .iter()
        .flatten()
        .try_for_each(|entry| reader.gokb(entry))?;
    sources
        .gokbsources
        .iter()
        .flatten()
        .try_for_each(|entry| reader.source(entry))?;
    destinations
        .foliotenants
        .iter()
        .flatten()
        .try_for_each(|entry| reader.tenant(entry))?;
    destinations
        .foliodestinations
        .iter()
        .flatten()
        .try_for_each(|entry| reader.destination(entry))?;
    transforms
        .unwrap_or_default()
        .proteustransforms
        .iter()
        .flatten()
        .try_for_each(|entry| reader.transform(entry))?;
    pushables
        .unwrap_or_default()
        .pushtasks
        .iter()
        .flatten()
        .try_for_each(|entry| reader.task(entry))?;
    Ok(reader.found)
}

fn mistake(at: &Text, problem: String) -> Mistake {
    Mistake {
        line: at.referenced.line(),
        problem,
    }
}

struct Reader<'a> {
    variable: &'a dyn Fn(&str) -> Option<String>,
    stored: &'a [Uuid],
    found: Bootstrap,
    /// By section and name.
    names: BTreeMap<(&'static str, String), (Uuid, Option<Kind>)>,
    /// Where each id was declared.
    lines: BTreeMap<Uuid, u64>,
}

impl Reader<'_> {
    fn gokb(&mut self, entry: &GokbEntry) -> Result<(), Mistake> {
        let name = self.value("name", &entry.name, rules::label)?;
        let gokb = Gokb {
            name: name.clone(),
            base_url: self.value("url", &entry.url, rules::address)?,
        };
        self.declare("gokbs", &entry.name, name, Object::Gokb(gokb), None)
    }

    fn source(&mut self, entry: &SourceEntry) -> Result<(), Mistake> {
        let name = self.value("name", &entry.name, rules::label)?;
        let kind = self.choice(
            "type",
            &entry.r#type,
            Kind::ALL.map(|kind| (kind.source_type(), kind)),
        )?;
        let source = Source {
            name: name.clone(),
            gokb: self.reference("gokbs", &entry.gokb)?.0,
            kind,
        };
        self.declare(
            "gokbsources",
            &entry.name,
            name,
            Object::Source(source),
            None,
        )
    }

    fn tenant(&mut self, entry: &TenantEntry) -> Result<(), Mistake> {
        let name = self.value("name", &entry.name, rules::label)?;
        let logs_in = self.choice(
            "authtype",
            &entry.authtype,
            [("OKAPI", true), ("NONE", false)],
        )?;
        let credentials = match (&entry.user, &entry.password) {
            _ if !logs_in => None,
            (Some(user), Some(password)) => Some(Credentials {
                username: self.value("user", user, rules::label)?,
                password: self.value("password", password, rules::password)?,
            }),
            _ => {
                return Err(mistake(
                    &entry.authtype,
                    "authtype OKAPI needs a user and a password".into(),
                ));
            }
        };
        let tenant = Tenant {
            name: name.clone(),
            base_url: self.value("baseurl", &entry.baseurl, rules::address)?,
            tenant: self.value("tenant", &entry.tenant, rules::tenant_id)?,
            user: credentials
                .as_ref()
                .map(|credentials| credentials.username.clone()),
        };
        self.declare(
            "foliotenants",
            &entry.name,
            name,
            Object::Tenant(tenant),
            credentials,
        )
    }

    fn destination(&mut self, entry: &DestinationEntry) -> Result<(), Mistake> {
        let name = self.value("name", &entry.name, rules::label)?;
        let kind = self.choice(
            "destinationtype",
            &entry.destinationtype,
            Kind::ALL.map(|kind| (kind.destination_type(), kind)),
        )?;
        let destination = Destination {
            name: name.clone(),
            tenant: self.reference("foliotenants", &entry.foliotenant)?.0,
            kind,
        };
        self.declare(
            "foliodestinations",
            &entry.name,
            name,
            Object::Destination(destination),
            None,
        )
    }

    fn transform(&mut self, entry: &TransformEntry) -> Result<(), Mistake> {
        let slug = self.value("slug", &entry.slug, rules::label)?;
        let name = entry
            .name
            .as_ref()
            .map(|name| self.value("name", name, rules::label))
            .transpose()?;
        let transform = Transform::checked(slug.clone(), name, entry.spec.clone())
            .map_err(|problem| mistake(&entry.slug, problem))?;
        self.declare(
            "proteustransforms",
            &entry.slug,
            slug,
            Object::Transform(transform),
            None,
        )
    }

    /// PushKB ignores this key, so its users' files can hold any text there.
    fn transform_for(&mut self, kind: Kind, named: Option<&Text>) -> Uuid {
        let default = kind.default_transform().slug;
        if let Some(named) = named {
            let slug = self.expanded(named).unwrap_or_else(|_| named.value.clone());
            let id = transform_id(&slug);
            if suits(id, kind)
                && (built_in(&slug).is_some()
                    || self.lines.contains_key(&id)
                    || self.stored.contains(&id))
            {
                return id;
            }
            let line = named.referenced.line();
            let source_type = kind.source_type();
            self.found
                .notes
                .push(format!("line {line}: {slug:?} is no transform for {source_type}, so the task uses {default}"));
        }
        transform_id(default)
    }

    fn task(&mut self, entry: &TaskEntry) -> Result<(), Mistake> {
        let (source, gives) = self.reference("gokbsources", &entry.source)?;
        let (destination, takes) = self.reference("foliodestinations", &entry.destination)?;
        let name = format!("{} to {}", entry.source.value, entry.destination.value);
        let Some(kind) = gives.filter(|_| gives == takes) else {
            return Err(mistake(&entry.destination, format!("{name}: {MISMATCH}")));
        };
        let task = Task {
            source,
            destination,
            transform: self.transform_for(kind, entry.transform.as_ref()),
        };
        self.declare("pushtasks", &entry.source, name, Object::Task(task), None)
    }

    fn declare(
        &mut self,
        section: &'static str,
        at: &Text,
        name: String,
        object: Object,
        credentials: Option<Credentials>,
    ) -> Result<(), Mistake> {
        let kind = match &object {
            Object::Source(Source { kind, .. }) | Object::Destination(Destination { kind, .. }) => {
                Some(*kind)
            }
            _ => None,
        };
        if let Some(line) = self.lines.insert(object.id(), at.referenced.line()) {
            return Err(mistake(
                at,
                format!("{name:?} is the same thing as the entry on line {line}"),
            ));
        }
        if self
            .names
            .insert((section, name.clone()), (object.id(), kind))
            .is_some()
        {
            return Err(mistake(
                at,
                format!("{section} has two entries named {name:?}"),
            ));
        }
        self.found.objects.push(Declared {
            object,
            label: format!("{section}: {name}"),
            credentials,
        });
        Ok(())
    }

    fn reference(
        &self,
        section: &'static str,
        text: &Text,
    ) -> Result<(Uuid, Option<Kind>), Mistake> {
        let name = self.expanded(text)?;
        self.names
            .get(&(section, name.clone()))
            .copied()
            .ok_or_else(|| {
                let known: Vec<&str> = self
                    .names
                    .keys()
                    .filter(|key| key.0 == section)
                    .map(|key| key.1.as_str())
                    .collect();
                mistake(
                    text,
                    format!("{name:?} is not a name in {section}, which has {known:?}"),
                )
            })
    }

    fn choice<T: Copy>(
        &self,
        key: &str,
        text: &Text,
        options: [(&str, T); 2],
    ) -> Result<T, Mistake> {
        let given = self.expanded(text)?;
        let chosen = options
            .iter()
            .find(|(word, _)| *word == given)
            .map(|(_, value)| *value);
        chosen.ok_or_else(|| {
            mistake(
                text,
                format!(
                    "{key} is {given:?}, and must be {} or {}",
                    options[0].0, options[1].0
                ),
            )
        })
    }

    fn value(
        &self,
        key: &str,
        text: &Text,
        rule: fn(&str) -> Result<(), String>,
    ) -> Result<String, Mistake> {
        let value = self.expanded(text)?;
        rule(&value)
            .map(|()| value)
            .map_err(|problem| mistake(text, format!("{key}: {problem}")))
    }

    fn expanded(&self, text: &Text) -> Result<String, Mistake> {
        let mut done = String::new();
        let mut rest = text.value.as_str();
        while let Some((before, (inside, after))) = rest
            .split_once("${")
            .and_then(|(before, open)| Some((before, open.split_once('}')?)))
        {
            let (name, default) = inside
                .split_once(':')
                .map_or((inside, None), |(name, default)| (name, Some(default)));
            // Micronaut quotes a default that itself holds a colon.
            let value =
                (self.variable)(name).or(default.map(|default| default.trim_matches('`').into()));
            done += before;
            done +=
                &value.ok_or_else(|| mistake(text, format!("the variable {name} is not set")))?;
            rest = after;
        }
        Ok(done + rest)
    }
}
