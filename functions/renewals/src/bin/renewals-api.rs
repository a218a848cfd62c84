//! The batch renewal service's Lambda binary.

fn main() -> std::process::ExitCode {
    shelfstream_aws::serve(shelfstream_renewals::routes::start)
}
