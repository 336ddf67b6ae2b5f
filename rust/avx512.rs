//! The few steps that need instructions of AVX-512 which the compiler does not find by itself.
//!
//! Each function has a portable twin of the same name, which gives the same bits. See the twin for
//! what it does.

use std::arch::x86_64::*;
use std::sync::LazyLock;

use bytemuck::{Pod, Zeroable, cast, cast_slice, cast_slice_mut};

use crate::bytes::ByteSet;

#[inline]
pub fn is_available() -> bool {
    static FOUND: LazyLock<bool> = LazyLock::new(|| {
        is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vbmi")
            && is_x86_feature_detected!("avx512vbmi2")
            && is_x86_feature_detected!("popcnt")
    });
    *FOUND
}

/// Fill a register from the start of `items`, with zeros past their end.
#[inline]
#[target_feature(enable = "avx512bw")]
fn load<T: Pod>(items: &[T]) -> __m512i {
    let bytes: &[u8] = cast_slice(items);
    match bytes.first_chunk::<64>() {
        Some(&whole) => cast(whole),
        // SAFETY: the mask covers only bytes of the slice, and no others are touched.
        None => unsafe { _mm512_maskz_loadu_epi8((1 << bytes.len()) - 1, bytes.as_ptr().cast()) },
    }
}

#[inline(always)]
fn store<T: Pod>(register: __m512i, out: &mut [T]) {
    cast_slice_mut(out)[..64].copy_from_slice(&cast::<_, [u8; 64]>(register));
}

#[target_feature(enable = "avx512bw")]
pub fn products<const M: usize, const N: usize>(
    lefts: [&[i16]; M],
    rights: [&[i16]; N],
) -> [[i64; N]; M] {
    const { assert!(N <= 4) };
    // Four lanes are added up in 32 bits. For values within ±2047, that allows this many rows.
    const RUN: usize = 2048;
    let (rows, mut totals) = (lefts[0].len(), [[0; N]; M]);
    assert!(lefts.iter().chain(&rights).all(|one| one.len() == rows));
    for start in (0..rows).step_by(RUN) {
        let mut lanes = [[_mm512_setzero_si512(); 4]; M];
        let mut add = |first: usize, mask: u32| {
            // SAFETY: all slices have `rows` values, and the mask leaves out any beyond them.
            let read = |values: &[i16]| unsafe {
                _mm512_maskz_loadu_epi16(mask, values.as_ptr().add(first))
            };
            for m in 0..M {
                for n in 0..N {
                    let pairs = _mm512_madd_epi16(read(lefts[m]), read(rights[n]));
                    lanes[m][n] = _mm512_add_epi32(lanes[m][n], pairs);
                }
            }
        };
        let count = RUN.min(rows - start);
        for step in 0..count / 32 {
            add(start + 32 * step, u32::MAX);
        }
        if count % 32 > 0 {
            add(start + count / 32 * 32, (1 << (count % 32)) - 1);
        }
        for (totals, lanes) in totals.iter_mut().zip(lanes) {
            for (total, sum) in totals.iter_mut().zip(sums_of_four(lanes)) {
                *total += sum;
            }
        }
    }
    totals
}

#[target_feature(enable = "avx512bw")]
pub fn multiply(values: &[i16], factors: &[i16], out: &mut [i16]) {
    let (whole, rest) = out.as_chunks_mut::<32>();
    for ((out, &values), &factors) in whole
        .iter_mut()
        .zip(values.as_chunks::<32>().0)
        .zip(factors.as_chunks::<32>().0)
    {
        *out = cast(_mm512_mulhrs_epi16(cast(values), cast(factors)));
    }
    let [values, factors] = [values, factors].map(|own| load(&own[32 * whole.len()..]));
    let last: [i16; 32] = cast(_mm512_mulhrs_epi16(values, factors));
    rest.copy_from_slice(&last[..rest.len()]);
}

/// Add up the lanes of each register. Doing four together takes a third of the steps.
#[inline]
#[target_feature(enable = "avx512bw")]
fn sums_of_four([a, b, c, d]: [__m512i; 4]) -> [i64; 4] {
    let ab = _mm512_add_epi32(_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b));
    let cd = _mm512_add_epi32(_mm512_unpacklo_epi32(c, d), _mm512_unpackhi_epi32(c, d));
    let all = _mm512_add_epi32(_mm512_unpacklo_epi64(ab, cd), _mm512_unpackhi_epi64(ab, cd));
    let [low, high] = cast(all);
    let [low, high] = cast(_mm512_add_epi64(
        _mm512_cvtepi32_epi64(low),
        _mm512_cvtepi32_epi64(high),
    ));
    cast(_mm256_add_epi64(low, high))
}

#[target_feature(enable = "avx512bw,avx512vbmi")]
pub fn keep_members(words: &mut [u64], bytes: &[u8], set: &ByteSet) {
    let (set, bits) = (
        load(set),
        _mm512_set1_epi64(0x8040_2010_0804_0201_u64 as i64),
    );
    for (word, bytes) in words.iter_mut().zip(bytes.chunks(64)) {
        let bytes = load(bytes);
        let places = _mm512_and_si512(_mm512_srli_epi16::<3>(bytes), _mm512_set1_epi8(31));
        let [octets, bit] = [
            _mm512_permutexvar_epi8(places, set),
            _mm512_permutexvar_epi8(bytes, bits),
        ];
        *word &= _mm512_test_epi8_mask(octets, bit);
    }
}

#[target_feature(enable = "avx512bw,avx512vbmi")]
pub fn translate(table: &[u8; 256], bytes: &[u8; 256], out: &mut [u8; 256]) {
    let [a, b, c, d]: [__m512i; 4] = cast(*table);
    for (out, &bytes) in out
        .as_chunks_mut::<64>()
        .0
        .iter_mut()
        .zip(bytes.as_chunks::<64>().0)
    {
        let bytes = cast(bytes);
        *out = cast(_mm512_mask_blend_epi8(
            _mm512_movepi8_mask(bytes),
            _mm512_permutex2var_epi8(a, bytes, b),
            _mm512_permutex2var_epi8(c, bytes, d),
        ));
    }
}

/// Gather the `count` items that `words` mark. `read` gives a register of them from any row on.
#[inline]
#[target_feature(enable = "avx512bw,avx512vbmi2,popcnt")]
fn compressed<T: Pod>(words: &[u64], count: usize, read: impl Fn(usize) -> __m512i) -> Vec<T> {
    const { assert!(matches!(size_of::<T>(), 1 | 2 | 4 | 8)) };
    let lanes = 64 / size_of::<T>();
    let (mut out, mut end) = (vec![T::zeroed(); count + lanes], 0);
    for (index, &word) in words.iter().enumerate().filter(|pair| *pair.1 != 0) {
        for lane in (0..64).step_by(lanes) {
            let (mask, items) = (
                word >> lane & u64::MAX >> (64 - lanes),
                read(64 * index + lane),
            );
            let kept = match size_of::<T>() {
                1 => _mm512_mask_compress_epi8(items, mask, items),
                2 => _mm512_mask_compress_epi16(items, mask as u32, items),
                4 => _mm512_mask_compress_epi32(items, mask as u16, items),
                _ => _mm512_mask_compress_epi64(items, mask as u8, items),
            };
            store(kept, &mut out[end..end + lanes]);
            end += mask.count_ones() as usize;
        }
    }
    out.truncate(count);
    out
}

#[target_feature(enable = "avx512bw,avx512vbmi2,popcnt")]
pub fn take<T: Pod>(words: &[u64], count: usize, items: &[T]) -> Vec<T> {
    compressed(words, count, |row| load(&items[row.min(items.len())..]))
}

#[target_feature(enable = "avx512bw,avx512vbmi2,popcnt")]
pub fn list(words: &[u64], count: usize) -> Vec<u32> {
    let steps = cast(std::array::from_fn::<u32, 16, _>(|lane| lane as u32));
    compressed(words, count, |row| {
        _mm512_add_epi32(steps, _mm512_set1_epi32(row as i32))
    })
}

#[target_feature(enable = "avx512bw")]
pub fn add_changes(values: &[f64], old: &[[u8; 64]], new: &[[u8; 64]], sums: &mut [[f64; 64]]) {
    let mut table = [__m512d::zeroed(); 8];
    for (register, values) in table.iter_mut().zip(values.chunks(8)) {
        *register = cast(load(values));
    }
    let is_long = values.len() > 32;
    let look_up = |places: [u8; 8]| {
        let places = _mm512_cvtepu8_epi64(_mm_cvtsi64_si128(cast(places)));
        let sixteen = |first: usize| _mm512_permutex2var_pd(table[first], places, table[first + 1]);
        let by = |bit: i64, clear, set| {
            _mm512_mask_blend_pd(
                _mm512_test_epi64_mask(places, _mm512_set1_epi64(bit)),
                clear,
                set,
            )
        };
        let low = by(16, sixteen(0), sixteen(2));
        match is_long {
            true => by(32, low, by(16, sixteen(4), sixteen(6))),
            false => low,
        }
    };
    for (part, &before) in old.iter().enumerate() {
        let mut homes = [__m512d::zeroed(); 8];
        for (home, &places) in homes.iter_mut().zip(before.as_chunks().0) {
            *home = look_up(places);
        }
        for at in (part..new.len()).step_by(old.len()) {
            if _mm512_cmpneq_epi8_mask(cast(before), cast(new[at])) == 0 {
                continue;
            }
            let (sums, places) = (sums[at].as_chunks_mut::<8>().0, new[at].as_chunks().0);
            for k in 0..8 {
                let change = _mm512_sub_pd(look_up(places[k]), homes[k]);
                sums[k] = cast(_mm512_add_pd(cast(sums[k]), change));
            }
        }
    }
}
