//! The Lambda binary of PushKB's push.

fn main() -> std::process::ExitCode {
    shelfstream_aws::serve(shelfstream_pushkb::push::start)
}
