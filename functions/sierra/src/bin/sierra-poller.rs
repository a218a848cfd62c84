//! The Sierra poller's Lambda binary.

fn main() -> std::process::ExitCode {
    shelfstream_aws::serve(shelfstream_sierra::poller::start)
}
