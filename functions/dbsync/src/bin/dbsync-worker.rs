//! The Lambda binary of `dbsync-worker`.

fn main() -> std::process::ExitCode {
    shelfstream_aws::serve(shelfstream_dbsync::worker::start)
}
