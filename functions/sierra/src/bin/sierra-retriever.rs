//! The Sierra retriever's Lambda binary.

fn main() -> std::process::ExitCode {
    shelfstream_aws::serve(shelfstream_sierra::retriever::start)
}
