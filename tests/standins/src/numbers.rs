//! Standard numbers for generated records.

/// An ISBN-13 with a correct check digit.
pub(crate) fn isbn(n: u64) -> String {
    let digits = format!("978{:09}", n % 1_000_000_000);
    let sum: u32 = digits
        .bytes()
        .zip([1, 3].into_iter().cycle())
        .map(|(d, weight)| u32::from(d - b'0') * weight)
        .sum();
    format!("{digits}{}", (10 - sum % 10) % 10)
}

/// An ISSN with a correct check character.
pub(crate) fn issn(n: u64) -> String {
    let digits = format!("{:07}", n % 10_000_000);
    let sum: usize = digits
        .bytes()
        .zip((2..=8).rev())
        .map(|(digit, weight)| usize::from(digit - b'0') * weight)
        .sum();
    format!(
        "{}-{}{}",
        &digits[..4],
        &digits[4..],
        char::from(b"0123456789X"[(11 - sum % 11) % 11])
    )
}
