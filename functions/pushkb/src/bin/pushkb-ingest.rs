//! The Lambda binary of PushKB's ingest.

fn main() -> std::process::ExitCode {
    shelfstream_aws::serve(shelfstream_pushkb::ingest::start)
}
