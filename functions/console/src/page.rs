//! The status page's HTML. Every value goes through maud, which escapes it.

use jiff::Timestamp;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use shelfstream_delivery::operations::Timeline;

use crate::overview::{Health, Overview, StageView, ago, span};
use crate::pipelines::Pipeline;

fn document(title: &str, refresh: bool, body: &Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                @if refresh { meta http-equiv="refresh" content="60"; }
                link rel="icon" href="data:,";
                title { (title) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body { (body) }
        }
    };
    page.into_string()
}

pub fn refused() -> String {
    let body = html! {
        header { h1 { "shelfstream" } }
        section { p { "This link is not valid, or has expired. Run " code { "shelfstream open" } " for a new one." } }
    };
    document("shelfstream", false, &body)
}

pub fn render(stack: &str, now: Timestamp, pipelines: &[(&Pipeline, Overview)]) -> String {
    let worst = pipelines
        .iter()
        .map(|(_, overview)| overview.health)
        .max()
        .unwrap_or(Health::Unused);
    let body = html! {
        header {
            h1 { "shelfstream " span.quiet { "stack " (stack) } }
            nav { @for (pipeline, overview) in pipelines { a href={ "#" (pipeline.name) } { (pipeline.name) " " (badge(overview.health)) } } }
            span.quiet { (instant(now)) }
        }
        main { @for (pipeline, overview) in pipelines { (section(now, pipeline, overview)) } }
    };
    document(
        &format!("{}: shelfstream {stack}", worst.word()),
        true,
        &body,
    )
}

fn badge(health: Health) -> Markup {
    html! { span class={ "badge " (health.word()) } { (health.word()) } }
}

fn instant(at: Timestamp) -> String {
    at.strftime("%Y-%m-%d %H:%M:%S UTC").to_string()
}

fn section(now: Timestamp, pipeline: &Pipeline, overview: &Overview) -> Markup {
    let status = &overview.status;
    let stages: Vec<_> = pipeline.stages.iter().zip(&overview.stages).collect();
    html! {
        section id=(pipeline.name) {
            h2 {
                (pipeline.name) " " (badge(overview.health))
                span.figures {
                    span { "lag " b { (span(status.lag_seconds.unwrap_or(0))) } }
                    span { "last success " b { (ago(now, overview.last_success)) } }
                    span { "parked " b.attention[overview.parked.count > 0] { (overview.parked) } }
                }
            }
            ol.flow {
                li.end { (pipeline.source) }
                @for step in stages.chunk_by(|_, (next, _)| next.beside) {
                    li { @for (_, view) in step { (stage(now, pipeline, view)) } }
                }
                li.end { (pipeline.destination) }
            }
            @if let Some(error) = &overview.last_error {
                p.error[overview.health == Health::Failing] { "Last error, " (ago(now, Some(error.at))) ": " bdi { (error.reason) } }
            }
            @if !status.facts.is_empty() {
                dl { @for (label, value) in &status.facts { div { dt { bdi { (label) } } dd { bdi { (value) } } } } }
            }
            @if !status.tasks.is_empty() {
                h3 { "Push tasks " span.quiet { "oldest change first: " i.sent {} "sent" i.gap {} "gap" i.fresh {} "new" } }
            }
            @for task in &status.tasks { (timeline(task)) }
            @if !status.recent.is_empty() {
                h3 { "Recent" }
                table {
                    tr { th { "When" } th { "Name" } th { "State" } th { "Note" } }
                    @for recent in &status.recent {
                        tr { td.brief { (ago(now, Some(recent.at))) } td { (recent.name) } td.brief { (recent.state) } td { (recent.note) } }
                    }
                }
            }
            @if !overview.latest_parked.is_empty() {
                h3 { "Parked " span.quiet { "see " code { "shelfstream parked list " (pipeline.name) } } }
                table {
                    tr { th { "When" } th { "Handle" } th { "Record" } th { "Reason" } }
                    @for parked in &overview.latest_parked {
                        tr {
                            td.brief { (ago(now, Some(parked.parked_at))) }
                            td.brief { code { (parked.handle) } }
                            td title=(parked.stage) { (parked.id) }
                            td { (parked.reason) }
                        }
                    }
                }
            }
        }
    }
}

fn stage(now: Timestamp, pipeline: &Pipeline, view: &StageView) -> Markup {
    let last_run = view
        .last_success
        .max(view.last_error.as_ref().map(|error| error.at));
    html! {
        div class={ "stage " (view.health.word()) } {
            b { (view.function.trim_start_matches(pipeline.name).trim_start_matches('-').replace('-', " ")) }
            small {
                (view.health.word())
                @if last_run.is_some() { ", " (ago(now, last_run)) }
                @if let Some(lag @ 1..) = view.lag_seconds { ", lag " (span(lag)) }
            }
        }
    }
}

/// The widths, in percent of the cache's time span, of: sent, gap, sent, fresh.
fn segments(task: &Timeline) -> [f64; 4] {
    if task.remaining.count == 0 {
        return [100.0, 0.0, 0.0, 0.0];
    }
    let whole = task
        .newest
        .duration_since(task.oldest)
        .as_secs_f64()
        .max(1e-6);
    let share = |at: Timestamp| {
        (at.duration_since(task.oldest).as_secs_f64() / whole * 100.0).clamp(0.0, 100.0)
    };
    let foot = share(task.foot);
    let head = share(task.head).max(share(task.foot));
    let last_sent = if task.foot < task.head {
        share(task.last_sent).clamp(foot, head)
    } else {
        foot
    };
    [foot, last_sent - foot, head - last_sent, 100.0 - head]
}

fn timeline(task: &Timeline) -> Markup {
    let pointer = |at: Timestamp| {
        if at == Timestamp::UNIX_EPOCH {
            "the start".into()
        } else {
            instant(at)
        }
    };
    let parts = ["sent", "gap", "sent", "fresh"]
        .into_iter()
        .zip(segments(task))
        .filter(|(_, width)| *width > 0.0);
    html! {
        div.task {
            div.line {
                b title=(task.id) { bdi { (task.name) } }
                span.attention[task.paused] { @if task.paused { "paused, " } (task.remaining) " to send" }
            }
            div.bar { @for (kind, width) in parts { span class=(kind) title=(kind) style=(format!("flex-grow:{width:.2}")) {} } }
            div.line.quiet {
                span { "foot " (pointer(task.foot)) }
                span { "last sent " (pointer(task.last_sent)) }
                span { "head " (pointer(task.head)) }
            }
            @if let Some(error) = &task.error { p.error { bdi { (error) } } }
        }
    }
}

#[cfg(test)]
mod tests {
    use shelfstream_delivery::operations::Count;

    use super::*;

    #[test]
    fn a_timeline_shows_what_is_sent() {
        let at = |second| Timestamp::from_second(second).unwrap();
        let widths = |foot, last_sent, head| {
            let remaining = Count {
                count: 1,
                or_more: false,
            };
            let task = Timeline {
                oldest: at(100),
                newest: at(200),
                foot: at(foot),
                last_sent: at(last_sent),
                head: at(head),
                remaining,
                ..Timeline::default()
            };
            segments(&task).map(f64::round)
        };
        assert_eq!(widths(0, 0, 0), [0.0, 0.0, 0.0, 100.0]);
        assert_eq!(widths(110, 150, 180), [10.0, 40.0, 30.0, 20.0]);
        assert_eq!(widths(150, 120, 150), [50.0, 0.0, 0.0, 50.0]);
    }
}
