//! The Sierra poster's Lambda binary.

fn main() -> std::process::ExitCode {
    shelfstream_aws::serve(shelfstream_sierra::poster::start)
}
