//! Sorting 64-bit words, searching sorted numbers, and parting rows. The rank tests sort twice for
//! each feature, and at a thousand rows two radix passes beat a comparison sort.

use multiversion::multiversion;

const DIGIT: u32 = 8;
const BUCKETS: usize = 1 << DIGIT;
/// The rows that `partition` reads at a time.
const AHEAD: usize = 8;
/// Up to this many edges, it is fastest to compare every value with all of them.
const SCANNED: usize = 40;
/// More are searched in blocks of this many, which take a few vector instructions each.
const BLOCK: usize = 16;

#[inline(always)]
pub fn sort_words(words: &mut [u64]) {
    let low = words.iter().fold(u64::MAX, |low, &word| low.min(word));
    let high = words.iter().fold(0, |high, &word| word.max(high));
    if words.len() < BUCKETS || words.len() > BUCKETS * BUCKETS / 4 {
        return words.sort_unstable();
    }
    // Sort by the two leading digits of the range, then finish the few runs that share them.
    let shift = (u64::BITS - (high - low).leading_zeros()).saturating_sub(2 * DIGIT);
    let digit =
        |word: u64, place: u32| usize::from(((word - low) >> (shift + place * DIGIT)) as u8);
    let mut starts = [[0u32; BUCKETS]; 2];
    for &word in words.iter() {
        starts[0][digit(word, 0)] += 1;
        starts[1][digit(word, 1)] += 1;
    }
    for counts in &mut starts {
        counts
            .iter_mut()
            .fold(0, |before, count| before + std::mem::replace(count, before));
    }
    let mut spare = vec![0; words.len()];
    scatter(words, &mut spare, &mut starts[0], |word| digit(word, 0));
    scatter(&spare, words, &mut starts[1], |word| digit(word, 1));
    // The runs are short unless the words crowd together, and then insertion gives up.
    let mut budget = 4 * words.len();
    for next in 1..words.len() {
        if words[next - 1] > words[next] {
            let word = words[next];
            let passed = words[..next]
                .iter()
                .rev()
                .take_while(|&&other| other > word)
                .count();
            words[next - passed..=next].rotate_right(1);
            let Some(left) = budget.checked_sub(passed) else {
                return words.sort_unstable();
            };
            budget = left;
        }
    }
}

#[inline(always)]
fn scatter(
    from: &[u64],
    to: &mut [u64],
    starts: &mut [u32; BUCKETS],
    digit: impl Fn(u64) -> usize,
) {
    for &word in from {
        let start = &mut starts[digit(word)];
        to[*start as usize] = word;
        *start += 1;
    }
}

/// Count how many of the rising `edges` lie below each of the `values`. None lies below NaN.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2+popcnt"))]
pub fn count_below(edges: &[f64], values: &[f64]) -> Vec<u32> {
    if edges.len() > SCANNED {
        let (whole, rest) = edges.as_chunks::<BLOCK>();
        let mut counts = count_below(&Vec::from_iter(whole.iter().map(|b| b[BLOCK - 1])), values);
        let last = std::array::from_fn(|at| *rest.get(at).unwrap_or(&f64::INFINITY));
        for (count, value) in counts.iter_mut().zip(values) {
            let block = whole.get(*count as usize).unwrap_or(&last);
            *count = BLOCK as u32 * *count
                + block
                    .iter()
                    .map(|edge| u32::from(edge < value))
                    .sum::<u32>();
        }
        return counts;
    }
    let (mut counts, (whole, rest)) = (vec![0; values.len()], values.as_chunks::<32>());
    let (parts, last) = counts.as_chunks_mut::<32>();
    for (part, values) in parts.iter_mut().zip(whole) {
        let mut lanes = [0; 32];
        for edge in edges {
            for (count, value) in lanes.iter_mut().zip(values) {
                *count += u32::from(edge < value);
            }
            // Keeps the compiler from vectorising across the edges instead.
            std::hint::black_box(());
        }
        *part = lanes;
    }
    for (count, value) in last.iter_mut().zip(rest) {
        *count = edges.partition_point(|edge| edge < value) as u32;
    }
    counts
}

/// Move the rows that go right to the end, keeping their order, with no branch to mispredict.
/// Gives the number of the others. `spare` is at least as long as `rows`.
#[inline(always)]
pub fn partition<T: Copy>(
    rows: &mut [T],
    spare: &mut [T],
    goes_right: impl Fn(T) -> bool,
) -> usize {
    let (mut kept, mut place) = (0, 0);
    let mut put = |rows: &mut [T], row: T, is_right: bool| {
        (rows[kept], spare[place - kept]) = (row, row);
        kept += usize::from(!is_right);
        place += 1;
    };
    // Several rows are read before any is written, or each read may wait for the write before it.
    let whole = rows.len() / AHEAD * AHEAD;
    for start in (0..whole).step_by(AHEAD) {
        let next: [T; AHEAD] = std::array::from_fn(|k| rows[start + k]);
        let sides = next.map(&goes_right);
        (0..AHEAD).for_each(|k| put(rows, next[k], sides[k]));
    }
    for index in whole..rows.len() {
        let row = rows[index];
        put(rows, row, goes_right(row));
    }
    let moved = rows.len() - kept;
    rows[kept..].copy_from_slice(&spare[..moved]);
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counting_agrees_with_a_binary_search() {
        let mut values: Vec<f64> = (-2..1500).map(|k| f64::from(k) / 2.0).collect();
        values[0] = f64::NAN;
        for count in [0, 1, 40, 41, 48, 700] {
            let edges: Vec<f64> = (0..count).map(f64::from).collect();
            let expected = values
                .iter()
                .map(|x| edges.partition_point(|edge| edge < x) as u32);
            assert!(count_below(&edges, &values).into_iter().eq(expected));
        }
    }

    #[test]
    fn agrees_with_a_comparison_sort() {
        for spread in [0, 20, 56] {
            let mut keys: Vec<u64> = (1..3000u64)
                .map(|i| i.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> spread)
                .collect();
            keys.push(u64::MAX);
            let mut expected = keys.clone();
            expected.sort_unstable();
            sort_words(&mut keys);
            assert_eq!(keys, expected);
        }
    }
}
