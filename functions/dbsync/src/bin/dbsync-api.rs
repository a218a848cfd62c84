//! The Lambda binary of `dbsync-api`.

fn main() -> std::process::ExitCode {
    shelfstream_aws::serve(shelfstream_dbsync::api::start)
}
