//! The status page's Lambda binary.

fn main() -> std::process::ExitCode {
    shelfstream_aws::serve(shelfstream_console::start)
}
