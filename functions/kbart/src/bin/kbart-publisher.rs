//! The KBART publisher's Lambda binary.

fn main() -> std::process::ExitCode {
    shelfstream_aws::serve(shelfstream_kbart::publisher::start)
}
