//! The Lambda binary of PushKB's HTTP service.

fn main() -> std::process::ExitCode {
    shelfstream_aws::serve(shelfstream_pushkb::api::start)
}
