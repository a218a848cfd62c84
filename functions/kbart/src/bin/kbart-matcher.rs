//! The KBART matcher's Lambda binary.

fn main() -> std::process::ExitCode {
    shelfstream_aws::serve(shelfstream_kbart::matcher::start)
}
