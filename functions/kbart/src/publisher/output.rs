//! The four output streams: which lines each gets, under which key and schema.

use std::sync::Arc;

use futures::future::join_all;
use serde::Deserialize;
use serde_json::json;
use shelfstream_delivery::http::{Client, Request, Url, join};
use shelfstream_delivery::publish::{Entry, Stream, publish};
use shelfstream_delivery::{Backends, Fault, Invocation, SettingError, Settings};

use super::avro::{self, Encoder, Package, connect_schema, imprime_schema};
use crate::store::{RunProgress, Scored, Tally};

const WITH_PPN: usize = 0;
const FROM_PRINT: usize = 1;
const FROM_NOTHING: usize = 2;
const BYPASS: usize = 3;
/// Each stream's setting, the topic that it stands for, which names its subject in a registry, and its name.
const STREAMS: [(&str, &str, &str); 4] = [
    (
        "WITH_PPN_STREAM",
        "bacon.kbart.withppn.toload",
        "KbartWithPpn",
    ),
    (
        "FROM_PRINT_STREAM",
        "bacon.kbart.sudoc.imprime.tocreate",
        "KbartFromPrint",
    ),
    (
        "FROM_NOTHING_STREAM",
        "bacon.kbart.sudoc.tocreate.exnihilo",
        "KbartFromNothing",
    ),
    ("BYPASS_STREAM", "bacon.kbart.bypass.toload", "KbartBypass"),
];

pub(crate) struct Output {
    /// None for one that is off.
    streams: [Option<Arc<dyn Stream>>; 4],
    connect: Encoder,
    imprime: Encoder,
    configured_ids: [u32; 4],
    registry: Option<(Client, Url)>,
}

fn subject(stream: usize) -> String {
    format!("{}-value", STREAMS[stream].1)
}

/// Which streams a file has lines for.
fn used(bypassed: bool, tally: Tally) -> [bool; 4] {
    [
        !bypassed,
        tally.from_print > 0,
        tally.from_nothing > 0,
        bypassed,
    ]
}

/// Names the streams that would have had lines of a run, had they been on.
pub(crate) fn left_out(progress: &RunProgress) -> Option<String> {
    let used = used(progress.admitted.as_ref()?.0.bypassed(), progress.matched);
    let missed =
        (0..STREAMS.len()).filter(|&stream| used[stream] && progress.publication.off[stream]);
    let names: Vec<&str> = missed.map(|stream| STREAMS[stream].2).collect();
    (!names.is_empty()).then(|| names.join(", "))
}

async fn look_up(
    invocation: &Invocation,
    (client, base): &(Client, Url),
    stream: usize,
) -> Result<u32, Fault> {
    #[derive(Deserialize)]
    struct Registered {
        id: u32,
    }
    let schema = if stream == FROM_PRINT {
        imprime_schema()
    } else {
        connect_schema()
    };
    let url = join(base, &["subjects", &subject(stream)]);
    let body = json!({"schema": schema.to_string()}).to_string();
    let request = Request {
        harmless: true,
        ..Request::post(url, "application/vnd.schemaregistry.v1+json", body)
    };
    Ok(client
        .call(invocation, &request, |reply| reply.json::<Registered>())
        .await?
        .id)
}

impl Output {
    pub fn new(settings: &Settings, backends: &dyn Backends) -> Result<Self, SettingError> {
        let id = |name, default| {
            settings
                .number(name, default, 0..=i32::MAX as usize)
                .map(|id| id as u32)
        };
        let mut configured_ids = [id("CONNECT_SCHEMA_ID", 1)?; 4];
        configured_ids[FROM_PRINT] = id("IMPRIME_SCHEMA_ID", 2)?;
        let registry = settings
            .optional("SCHEMA_REGISTRY_URL")
            .map(|_| settings.url("SCHEMA_REGISTRY_URL"))
            .transpose()?;
        let encoder = |name, schema| {
            Encoder::new(&schema).map_err(|fault| SettingError {
                name,
                problem: fault.reason,
            })
        };
        Ok(Self {
            streams: STREAMS
                .map(|(setting, ..)| settings.optional(setting).map(|name| backends.stream(name))),
            connect: encoder("CONNECT_SCHEMA_ID", connect_schema())?,
            imprime: encoder("IMPRIME_SCHEMA_ID", imprime_schema())?,
            configured_ids,
            registry: registry.map(|url| (Client::new(backends.transport()), url)),
        })
    }

    /// Which streams are off.
    pub fn off(&self) -> [bool; 4] {
        self.streams.each_ref().map(Option::is_none)
    }

    /// The ids for the streams that will get lines of the file. A registry must hold the schemas already.
    pub async fn schema_ids(
        &self,
        invocation: &Invocation,
        bypassed: bool,
        tally: Tally,
    ) -> Result<[u32; 4], Fault> {
        let mut ids = self.configured_ids;
        let Some(registry) = &self.registry else {
            return Ok(ids);
        };
        for (stream, used) in used(bypassed, tally).into_iter().enumerate() {
            if used && self.streams[stream].is_some() {
                ids[stream] = look_up(invocation, registry, stream).await?;
            }
        }
        Ok(ids)
    }

    /// What the registry, if there is one, says of the subject of each stream that is on.
    pub async fn registered_ids(
        &self,
        invocation: &Invocation,
    ) -> Vec<(String, Result<u32, Fault>)> {
        let Some(registry) = &self.registry else {
            return Vec::new();
        };
        let on = (0..STREAMS.len()).filter(|&stream| self.streams[stream].is_some());
        join_all(on.map(|stream| async move {
            (subject(stream), look_up(invocation, registry, stream).await)
        }))
        .await
    }

    /// Sends the lines that follow `progress.published`, and moves that past them. Every byte follows from
    /// what is stored, so sending them again repeats them exactly.
    pub async fn send(
        &self,
        invocation: &Invocation,
        progress: &mut RunProgress,
        lines: &[Scored],
    ) -> Result<(), Fault> {
        // A stream that is turned on meanwhile stays off for this run, or it would get the end of a file only.
        let off: [bool; 4] =
            std::array::from_fn(|stream| progress.publication.off[stream] || self.off()[stream]);
        let (name, provider) = progress.admitted()?;
        let file = name.file();
        let all = progress.matched;
        let ids = progress.publication.schema_ids;
        let package = Package {
            name,
            provider_id: provider.id,
            id: progress.publication.package_id,
        };
        let mut entries = <[Vec<Entry>; 4]>::default();
        let mut tally = progress.published;
        for Scored {
            index,
            line,
            outcome,
        } in lines
        {
            let before = tally;
            tally.add(line, outcome);
            let mut add = |stream: usize, number: usize, fields: Vec<avro::Field>| {
                if off[stream] {
                    return Ok(());
                }
                let encoder = if stream == FROM_PRINT {
                    &self.imprime
                } else {
                    &self.connect
                };
                entries[stream].push(Entry::new(
                    format!("{file};{number}"),
                    encoder.encode(ids[stream], &fields)?,
                )?);
                Ok::<_, Fault>(())
            };
            let connect = |total| {
                avro::connect(
                    *index,
                    total,
                    line,
                    outcome.best_ppn().or(line.ppn.as_deref()),
                    &package,
                )
            };
            add(
                if name.bypassed() { BYPASS } else { WITH_PPN },
                *index,
                connect(all.lines),
            )?;
            if tally.from_print > before.from_print {
                let ppn = outcome.ppn.as_deref().unwrap_or_default();
                add(
                    FROM_PRINT,
                    0,
                    avro::imprime(before.from_print, all.from_print, line, ppn),
                )?;
            }
            if tally.from_nothing > before.from_nothing {
                add(FROM_NOTHING, before.from_nothing, connect(all.from_nothing))?;
            }
        }
        for (stream, entries) in self.streams.iter().zip(&entries) {
            if let Some(stream) = stream {
                publish(invocation, &**stream, entries).await?;
            }
        }
        progress.published = tally;
        progress.publication.off = off;
        Ok(())
    }
}
