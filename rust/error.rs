//! The one error of the core: input that breaks a kernel's contract.

#[derive(Debug, PartialEq)]
pub struct Invalid(pub String);

pub type Result<T> = std::result::Result<T, Invalid>;

pub fn require(holds: bool, message: &str) -> Result<()> {
    if holds {
        Ok(())
    } else {
        Err(Invalid(message.into()))
    }
}

/// Check that `values` are positions below `bound`.
pub fn positions(name: &str, values: &[i64], bound: usize) -> Result<Vec<usize>> {
    let is_outside = |&&value: &&i64| !usize::try_from(value).is_ok_and(|place| place < bound);
    match values.iter().find(is_outside) {
        Some(value) => Err(Invalid(format!(
            "{name} holds {value}, outside the range [0, {bound})"
        ))),
        None => Ok(values.iter().map(|&value| value as usize).collect()),
    }
}

/// Check that `offsets` cut `total` items into ranges.
pub fn check_offsets(name: &str, offsets: &[i64], total: usize) -> Result<()> {
    let has_ends = offsets.first() == Some(&0) && offsets.last() == Some(&(total as i64));
    require(
        has_ends && offsets.is_sorted(),
        &format!("{name} must rise from 0 to {total}"),
    )
}

/// Check `offsets`, and give the ranges into which they cut `total` items.
pub fn segments(name: &str, offsets: &[i64], total: usize) -> Result<Vec<std::ops::Range<usize>>> {
    check_offsets(name, offsets, total)?;
    Ok(offsets
        .windows(2)
        .map(|pair| pair[0] as usize..pair[1] as usize)
        .collect())
}
