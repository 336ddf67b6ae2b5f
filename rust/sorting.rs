//! Sorting by a 64-bit key. Rank tests sort twice for each feature, and at a thousand rows two
//! radix passes take under half the time of a comparison sort.

const DIGIT: u32 = 8;
const BUCKETS: usize = 1 << DIGIT;

pub fn sort_by_bits<T: Copy>(items: &mut [T], key: impl Fn(&T) -> u64) {
    let (low, high) = items.iter().fold((u64::MAX, 0), |(low, high), item| {
        (low.min(key(item)), high.max(key(item)))
    });
    if items.len() < BUCKETS || low == high {
        return items.sort_unstable_by_key(key);
    }
    // Sort by the two leading digits of the keys' range, then finish the few runs that share them.
    let shift = (u64::BITS - (high - low).leading_zeros()).saturating_sub(2 * DIGIT);
    let lead = |item: &T| ((key(item) - low) >> shift) as usize;
    let mut starts = [[0usize; BUCKETS]; 2];
    for item in items.iter() {
        starts[0][lead(item) % BUCKETS] += 1;
        starts[1][(lead(item) >> DIGIT) % BUCKETS] += 1;
    }
    for counts in &mut starts {
        counts
            .iter_mut()
            .fold(0, |before, count| before + std::mem::replace(count, before));
    }
    let mut spare = items.to_vec();
    scatter(items, &mut spare, &mut starts[0], lead);
    scatter(&spare, items, &mut starts[1], |item| lead(item) >> DIGIT);
    // The runs are short unless the keys crowd together, and then insertion gives up.
    let mut budget = 4 * items.len();
    for next in 1..items.len() {
        let (item, mut place) = (items[next], next);
        while place > 0 && key(&items[place - 1]) > key(&item) {
            items[place] = items[place - 1];
            place -= 1;
        }
        items[place] = item;
        let Some(left) = budget.checked_sub(next - place) else {
            return items.sort_unstable_by_key(key);
        };
        budget = left;
    }
}

fn scatter<T: Copy>(
    from: &[T],
    to: &mut [T],
    starts: &mut [usize; BUCKETS],
    digit: impl Fn(&T) -> usize,
) {
    for item in from {
        let start = &mut starts[digit(item) % BUCKETS];
        to[*start] = *item;
        *start += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_comparison_sort() {
        for spread in [0, 20, 56] {
            let mut keys: Vec<u64> = (1..3000u64)
                .map(|i| i.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> spread)
                .collect();
            keys.push(u64::MAX);
            let mut expected = keys.clone();
            expected.sort_unstable();
            sort_by_bits(&mut keys, |key| *key);
            assert_eq!(keys, expected);
        }
    }
}
