//! The Lambda binary of `dbsync-intake`.

fn main() -> std::process::ExitCode {
    shelfstream_aws::serve(shelfstream_dbsync::intake::start)
}
