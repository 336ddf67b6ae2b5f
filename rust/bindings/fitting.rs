use pyo3::prelude::*;

use super::arrays::{
    Input, Object, Output, SOME, array, offsets, read_position_lists, read_positions,
};
use super::run::run;
use crate::association::{self, MAX_BINS};
use crate::error::{positions, require};
use crate::lasso::{Rule, Solution, solve};
use crate::products::{Screened, Shared};
use crate::{refits, screening};

fn read_rule(rule: &Object) -> PyResult<Rule> {
    let rule = Rule {
        rows: rule.getattr("rows")?.extract()?,
        max_terms: rule.getattr("max_terms")?.extract()?,
        refit: rule.getattr("refit")?.extract()?,
        term_cost: rule.getattr("term_cost")?.extract()?,
        floor: rule.getattr("floor")?.extract()?,
    };
    require(
        rule.max_terms.saturating_add(1) < rule.rows,
        "max_terms must be below rows - 1",
    )?;
    Ok(rule)
}

/// The supports and coefficients in compressed-row form.
#[derive(IntoPyObject)]
pub struct Solutions<'py> {
    offsets: Object<'py>,
    columns: Object<'py>,
    coefficients: Object<'py>,
    penalties: Object<'py>,
    errors: Object<'py>,
}

fn compress<'py>(py: Python<'py>, solutions: &[Solution]) -> Solutions<'py> {
    let each = || solutions.iter();
    Solutions {
        offsets: array(py, offsets(each().map(|found| found.support.len()))),
        columns: array(
            py,
            each()
                .flat_map(|found| &found.support)
                .map(|&column| column as i64),
        ),
        coefficients: array(py, each().flat_map(|found| &found.coefficients).copied()),
        penalties: array(py, each().map(|found| found.penalty)),
        errors: array(py, each().map(|found| found.error)),
    }
}

/// For each target: its position, and its list of columns.
fn problems(targets: &Object, lists: &Object, width: usize) -> PyResult<Vec<(usize, Vec<usize>)>> {
    let targets = read_positions("targets", targets, SOME, width)?;
    let lists = read_position_lists(lists, targets.len(), width)?;
    Ok(targets.into_iter().zip(lists).collect())
}

/// The rows of each fold.
fn read_folds(folds: &Object, rows: usize) -> PyResult<Vec<Vec<usize>>> {
    let folds = read_positions("folds", folds, rows, usize::from(u8::MAX))?;
    let mut members = vec![Vec::new(); folds.iter().max().map_or(0, |last| last + 1)];
    (0..)
        .zip(folds)
        .for_each(|(row, fold)| members[fold].push(row));
    Ok(members)
}

#[pyfunction]
#[pyo3(signature = (design, targets, supports, folds, *, threads=1))]
pub fn out_of_fold<'py>(
    design: &Object<'py>,
    targets: &Object<'py>,
    supports: &Object<'py>,
    folds: &Object<'py>,
    threads: usize,
) -> PyResult<Object<'py>> {
    let py = design.py();
    let design = Input::new("design", design, [SOME, SOME])?;
    let [width, rows] = design.shape;
    let (problems, folds) = (
        problems(targets, supports, width)?,
        read_folds(folds, rows)?,
    );
    let mut result = Output::empty(py, [problems.len(), rows])?;
    let (columns, out) = (design.rows(), result.slice());
    run(py, threads, 20 * out.len(), |executor| {
        executor.each(
            problems.iter().zip(out.chunks_mut(rows)),
            |((target, support), out)| {
                let terms: Vec<&[f64]> = support.iter().map(|&term| columns[term]).collect();
                refits::out_of_fold(columns[*target], &terms, &folds, out);
            },
        );
    })?;
    Ok(result.finish())
}

#[pyfunction]
#[pyo3(signature = (gram, targets, excluded, rule, *, threads=1))]
pub fn lasso_shared<'py>(
    gram: &Object<'py>,
    targets: &Object<'py>,
    excluded: &Object<'py>,
    rule: &Object<'py>,
    threads: usize,
) -> PyResult<Solutions<'py>> {
    let (py, rule) = (gram.py(), read_rule(rule)?);
    let gram = Input::new("gram", gram, [SOME, SOME])?;
    let width = gram.shape[0];
    require(gram.shape[1] == width, "gram must be square")?;
    let (gram, problems) = (gram.slice(), problems(targets, excluded, width)?);
    let solutions = run(py, threads, 100 * problems.len() * width, |executor| {
        executor.map(problems.into_iter(), |(target, excluded)| {
            let mut open = vec![true; width];
            excluded
                .into_iter()
                .chain([target])
                .for_each(|column| open[column] = false);
            solve(
                executor,
                &Shared {
                    gram,
                    width,
                    target,
                },
                open,
                rule,
            )
        })
    })?;
    Ok(compress(py, &solutions))
}

#[pyfunction]
#[pyo3(signature = (design, targets, candidates, rule, *, threads=1))]
pub fn lasso_screened<'py>(
    design: &Object<'py>,
    targets: &Object<'py>,
    candidates: &Object<'py>,
    rule: &Object<'py>,
    threads: usize,
) -> PyResult<Solutions<'py>> {
    let (py, rule) = (design.py(), read_rule(rule)?);
    let design = Input::new("design", design, [SOME, rule.rows])?;
    let problems = problems(targets, candidates, design.shape[0])?;
    let design: &[f32] = design.slice();
    let column = |position: usize| &design[position * rule.rows..][..rule.rows];
    let solutions = run(py, threads, 100 * problems.len() * rule.rows, |executor| {
        executor.map(problems.into_iter(), |(target, list)| {
            let candidates = list.iter().map(|&position| column(position)).collect();
            let open = list.iter().map(|&position| position != target).collect();
            let mut solution = solve(
                executor,
                &Screened {
                    candidates,
                    target: column(target),
                },
                open,
                rule,
            );
            solution
                .support
                .iter_mut()
                .for_each(|term| *term = list[*term]);
            solution
        })
    })?;
    Ok(compress(py, &solutions))
}

#[pyfunction]
#[pyo3(signature = (scores, count, *, threads=1))]
pub fn strongest<'py>(scores: &Object<'py>, count: usize, threads: usize) -> PyResult<Object<'py>> {
    let py = scores.py();
    let scores = Input::new("scores", scores, [SOME, SOME])?;
    let [targets, width] = scores.shape;
    require(
        count <= width,
        "count must not exceed the number of scores in a row",
    )?;
    let mut result = Output::empty(py, [targets, count])?;
    let (scores, out) = (scores.slice(), result.slice());
    run(py, threads, scores.len(), |executor| {
        screening::strongest(executor, scores, width, count, out)
    })?;
    Ok(result.finish())
}

#[pyfunction]
#[pyo3(signature = (values, bins, *, threads=1))]
pub fn quantile_bins<'py>(
    values: &Object<'py>,
    bins: usize,
    threads: usize,
) -> PyResult<Object<'py>> {
    let py = values.py();
    require(
        (1..=MAX_BINS).contains(&bins),
        "bins must be between 1 and 8",
    )?;
    let values = Input::new("values", values, [SOME, SOME])?;
    let mut result = Output::empty(py, values.shape)?;
    let (rows, values, out) = (values.shape[1], values.slice(), result.slice());
    run(py, threads, values.len(), |executor| {
        association::quantile_bins(executor, values, rows, bins, out)
    })?;
    Ok(result.finish())
}

#[pyfunction]
#[pyo3(signature = (codes, probes, partners, *, threads=1))]
pub fn chi_squares<'py>(
    codes: &Object<'py>,
    probes: &Object<'py>,
    partners: &Object<'py>,
    threads: usize,
) -> PyResult<Object<'py>> {
    let py = codes.py();
    let codes = Input::new("codes", codes, [SOME, SOME])?;
    let [targets, rows] = codes.shape;
    let probes = Input::new("probes", probes, [SOME, rows])?;
    let partners = Input::new("partners", partners, [targets, SOME])?;
    let mut result = Output::empty(py, [targets, partners.shape[1], 2])?;
    let partners = positions("partners", partners.slice(), probes.shape[0])?;
    let (codes, probes, out) = (codes.slice(), probes.slice(), result.slice());
    run(py, threads, partners.len() * rows, |executor| {
        association::chi_squares(executor, codes, probes, &partners, rows, out)
    })??;
    Ok(result.finish())
}
