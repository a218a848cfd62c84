//! Every limit on a spec and on its evaluation. `docs/transforms.md` lists the same figures.

use std::time::Duration;

/// The largest spec that is accepted, in bytes of JSON text.
pub const MAX_SPEC_BYTES: usize = 256 * 1024;

/// Lists and objects nested in a spec. Compiling and evaluating both recurse this deep.
pub(crate) const MAX_SPEC_DEPTH: usize = 64;

/// Characters in one path.
pub(crate) const MAX_PATH_CHARS: usize = 1024;

/// Parentheses nested in one filter.
pub(crate) const MAX_FILTER_DEPTH: usize = 16;

/// Regular expressions in one spec. Each keeps its own search caches for as long as the spec lives.
pub(crate) const MAX_PATTERNS: usize = 32;

/// Characters in one regular expression.
pub(crate) const MAX_PATTERN_CHARS: usize = 1024;

/// Capturing groups in one regular expression. A search needs memory for groups times compiled size.
pub(crate) const MAX_PATTERN_GROUPS: usize = 16;

/// Compiled size of one regular expression, which counted repetition can make far larger than its text.
pub(crate) const MAX_COMPILED_PATTERN_BYTES: usize = 256 * 1024;

/// Text given to one `regex_replace`. A search cannot be interrupted, so its input has to be bounded.
pub(crate) const MAX_SEARCHED_BYTES: usize = 64 * 1024;

/// Time spent in `regex_replace` by one application. Steps cannot measure this: how much of the text a search reads,
/// and how slowly, is known only to the regex engine.
pub(crate) const MAX_SEARCH_TIME: Duration = Duration::from_secs(10);

/// Steps in one application: nodes evaluated, values visited and conditions tested.
pub(crate) const MAX_STEPS: usize = 50_000_000;

/// Estimated memory of all that one application builds, intermediate values included.
pub(crate) const MAX_BUILT_BYTES: usize = 256 * 1024 * 1024;

/// Lists and objects nested in a value that is copied, compared or turned into text. No parsed input is deeper, since
/// `serde_json` stops short of this depth.
pub(crate) const MAX_VALUE_DEPTH: usize = 128;
