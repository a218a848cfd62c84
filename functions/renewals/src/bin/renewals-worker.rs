//! The renewal worker's Lambda binary.

fn main() -> std::process::ExitCode {
    shelfstream_aws::serve(shelfstream_renewals::worker::start)
}
