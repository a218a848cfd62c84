//! The Lambda binary of `dbsync-reindexer`.

fn main() -> std::process::ExitCode {
    shelfstream_aws::serve(shelfstream_dbsync::reindex::start)
}
