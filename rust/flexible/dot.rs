//! Products of fixed-point vectors, in which additive fits spend most of their time.

/// This many products of values within `inputs::LIMIT` fit in 32 bits.
const SAFE_PRODUCTS: usize = 512;

/// Take the inner product. It is exact for values within `inputs::LIMIT`, so every instruction set
/// gives the same number.
pub fn dot(left: &[i16], right: &[i16]) -> i64 {
    products([left], [right])[0][0]
}

/// Take the inner products of some vectors with up to four others. All are equally long.
pub fn products<const M: usize, const N: usize>(
    lefts: [&[i16]; M],
    rights: [&[i16]; N],
) -> [[i64; N]; M] {
    prefer_avx512!(products(lefts, rights));
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        return lefts.map(|left| unsafe { dots_avx2(left, rights) });
    }
    lefts.map(|left| rights.map(|right| dot_portable(left, right)))
}

fn dot_portable(left: &[i16], right: &[i16]) -> i64 {
    let run = |(left, right): (&[i16], &[i16])| {
        let products = left
            .iter()
            .zip(right)
            .map(|(&a, &b)| i32::from(a) * i32::from(b));
        i64::from(products.fold(0, i32::wrapping_add))
    };
    left.chunks(SAFE_PRODUCTS)
        .zip(right.chunks(SAFE_PRODUCTS))
        .map(run)
        .sum()
}

/// Take the inner product with explicit instructions, as the compiler fills only half of each
/// register.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn dots_avx2<const N: usize>(left: &[i16], rights: [&[i16]; N]) -> [i64; N] {
    use std::arch::x86_64::{__m256i, _mm256_add_epi32, _mm256_madd_epi16, _mm256_setzero_si256};

    use bytemuck::cast;

    let (left, rest) = left.as_chunks::<16>();
    let mut totals = rights.map(|right| dot_portable(rest, &right[16 * left.len()..]));
    for (run, left) in left.chunks(SAFE_PRODUCTS / 2).enumerate() {
        let start = run * SAFE_PRODUCTS / 2;
        let rights = rights.map(|right| &right.as_chunks::<16>().0[start..][..left.len()]);
        let mut lanes = [_mm256_setzero_si256(); N];
        for (place, &a) in left.iter().enumerate() {
            for (lanes, right) in lanes.iter_mut().zip(rights) {
                *lanes = _mm256_add_epi32(*lanes, _mm256_madd_epi16(cast(a), cast(right[place])));
            }
        }
        for (total, lanes) in totals.iter_mut().zip(lanes) {
            *total += cast::<__m256i, [i32; 8]>(lanes)
                .map(i64::from)
                .iter()
                .sum::<i64>();
        }
    }
    totals
}

/// Multiply each value by its factor over 2¹⁵, with rounding.
pub fn multiply(values: &[i16], factors: &[i16], out: &mut [i16]) {
    prefer_avx512!(multiply(values, factors, out));
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        return unsafe { multiply_avx2(values, factors, out) };
    }
    multiply_portable(values, factors, out)
}

fn multiply_portable(values: &[i16], factors: &[i16], out: &mut [i16]) {
    for ((out, &value), &factor) in out.iter_mut().zip(values).zip(factors) {
        *out = ((i32::from(value) * i32::from(factor) + (1 << 14)) >> 15) as i16;
    }
}

/// Multiply with the one instruction that does just this, which the compiler does not find.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn multiply_avx2(values: &[i16], factors: &[i16], out: &mut [i16]) {
    use std::arch::x86_64::_mm256_mulhrs_epi16;

    use bytemuck::cast;

    let (values, factors) = (values.as_chunks::<16>(), factors.as_chunks::<16>());
    let out = out.as_chunks_mut::<16>();
    for ((out, &value), &factor) in out.0.iter_mut().zip(values.0).zip(factors.0) {
        *out = cast(_mm256_mulhrs_epi16(cast(value), cast(factor)));
    }
    multiply_portable(values.1, factors.1, out.1);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_products_do_not_overflow() {
        for product in [dot, dot_portable] {
            assert_eq!(product(&[2047; 9001], &[-2047; 9001]), -9001 * 2047 * 2047);
        }
    }

    #[test]
    fn every_instruction_set_rounds_alike() {
        let values: Vec<i16> = (-2047..=2047).collect();
        let factors: Vec<i16> = (0..4095).map(|k| 32767 - 8 * k).collect();
        let [mut found, mut expected] = [[0; 4095]; 2];
        multiply(&values, &factors, &mut found);
        multiply_portable(&values, &factors, &mut expected);
        assert_eq!(found, expected);
    }
}
