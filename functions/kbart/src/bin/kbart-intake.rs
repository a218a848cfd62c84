//! The KBART intake's Lambda binary.

fn main() -> std::process::ExitCode {
    shelfstream_aws::serve(shelfstream_kbart::intake::start)
}
