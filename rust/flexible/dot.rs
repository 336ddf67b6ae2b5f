//! The inner product of fixed-point vectors, in which additive fits spend most of their time.

/// This many products of values within `inputs::LIMIT` fit in 32 bits.
const SAFE_PRODUCTS: usize = 512;

/// Take the inner product. It is exact for values within `inputs::LIMIT`, so every instruction set
/// gives the same number.
pub fn dot(left: &[i16], right: &[i16]) -> i64 {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        return unsafe { dot_avx2(left, right) };
    }
    dot_portable(left, right)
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
fn dot_avx2(left: &[i16], right: &[i16]) -> i64 {
    use std::arch::x86_64::{__m256i, _mm256_add_epi32, _mm256_madd_epi16, _mm256_setzero_si256};

    use bytemuck::cast;

    let ((left, left_rest), (right, right_rest)) =
        (left.as_chunks::<16>(), right.as_chunks::<16>());
    let mut total = dot_portable(left_rest, right_rest);
    for (left, right) in left
        .chunks(SAFE_PRODUCTS / 2)
        .zip(right.chunks(SAFE_PRODUCTS / 2))
    {
        let mut lanes = _mm256_setzero_si256();
        for (&a, &b) in left.iter().zip(right) {
            lanes = _mm256_add_epi32(lanes, _mm256_madd_epi16(cast(a), cast(b)));
        }
        total += cast::<__m256i, [i32; 8]>(lanes)
            .into_iter()
            .map(i64::from)
            .sum::<i64>();
    }
    total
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
}
