//! Bindings of the linear regressions and of the check of their residuals.

use pyo3::prelude::*;

use super::arrays::{
    Input, Object, Output, SOME, array, count_lists, offsets, paired, read_position_lists,
    read_positions,
};
use super::run::run;
use super::vectors::VectorFields;
use crate::association::{self, MAX_BINS};
use crate::error::{positions, require};
use crate::lasso::{Rule, Solution, solve};
use crate::products::{Screened, Shared};
use crate::refits;
use crate::vectors::combine;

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

/// Read each target's position, and its list of columns.
fn problems(targets: &Object, lists: &Object, width: usize) -> PyResult<Vec<(usize, Vec<usize>)>> {
    let targets = read_positions("targets", targets, SOME, width)?;
    let lists = read_position_lists(lists, targets.len(), width)?;
    Ok(targets.into_iter().zip(lists).collect())
}

#[pyfunction]
pub fn out_of_fold<'py>(
    design: &Object<'py>,
    targets: &Object<'py>,
    supports: &Object<'py>,
    folds: &Object<'py>,
) -> PyResult<Object<'py>> {
    let py = design.py();
    let fields = VectorFields::new(design)?;
    let (vectors, rows) = (fields.vectors()?, fields.rows());
    let (problems, folds) = (
        problems(targets, supports, vectors.len())?,
        read_positions("folds", folds, rows, usize::from(u8::MAX))?,
    );
    let mut result = Output::empty(py, [problems.len(), rows])?;
    let out = result.slice();
    let terms: usize = problems.iter().map(|problem| 2 + problem.1.len()).sum();
    run(py, 4 * terms * rows, |executor| {
        let folds = refits::Folds::new(folds.iter().map(|&fold| fold as u8).collect());
        executor.each(
            problems.iter().zip(out.chunks_mut(rows)),
            |((target, support), out)| {
                let terms: Vec<_> = support.iter().map(|&term| &vectors[term]).collect();
                refits::out_of_fold(executor, &vectors[*target], &terms, &folds, out);
            },
        );
    })?;
    Ok(result.finish())
}

#[pyfunction]
pub fn combine_vectors<'py>(
    design: &Object<'py>,
    terms: &Object<'py>,
    slopes: &Object<'py>,
) -> PyResult<Object<'py>> {
    let (py, fields) = (design.py(), VectorFields::new(design)?);
    let rows = fields.rows();
    let terms = read_position_lists(terms, count_lists(terms)?, fields.width())?;
    let slopes = Input::new("slopes", slopes, [terms.iter().map(Vec::len).sum()])?;
    let mut result = Output::empty(py, [terms.len(), rows])?;
    let cells = (terms.len() + slopes.shape[0]) * rows;
    let vectors = |own: Vec<usize>| own.into_iter().map(|term| fields.vector(term)).collect();
    let terms = terms.into_iter().map(vectors).collect::<PyResult<_>>()?;
    let jobs = paired(terms, slopes.slice())
        .into_iter()
        .zip(result.slice().chunks_mut(rows));
    run(py, cells, |executor| {
        executor.each(jobs, |(terms, out)| combine(&terms, out));
    })?;
    Ok(result.finish())
}

#[pyfunction]
pub fn lasso_shared<'py>(
    gram: &Object<'py>,
    targets: &Object<'py>,
    excluded: &Object<'py>,
    rule: &Object<'py>,
) -> PyResult<Solutions<'py>> {
    let (py, rule) = (gram.py(), read_rule(rule)?);
    let gram = Input::new("gram", gram, [SOME, SOME])?;
    let width = gram.shape[0];
    require(gram.shape[1] == width, "gram must be square")?;
    let (gram, problems) = (gram.slice(), problems(targets, excluded, width)?);
    let solutions = run(py, 100 * problems.len() * width, |executor| {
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
pub fn lasso_screened<'py>(
    design: &Object<'py>,
    targets: &Object<'py>,
    candidates: &Object<'py>,
    rule: &Object<'py>,
) -> PyResult<Solutions<'py>> {
    let (py, rule) = (design.py(), read_rule(rule)?);
    let fields = VectorFields::new(design)?;
    require(
        fields.rows() == rule.rows,
        "design must have the rows of the rule",
    )?;
    let vectors = fields.vectors()?;
    let problems = problems(targets, candidates, vectors.len())?;
    let solutions = run(py, 100 * problems.len() * rule.rows, |executor| {
        executor.map(problems.into_iter(), |(target, list)| {
            let candidates = list.iter().map(|&position| &vectors[position]).collect();
            let open = list.iter().map(|&position| position != target).collect();
            let mut solution = solve(
                executor,
                &Screened {
                    candidates,
                    target: &vectors[target],
                    rows: rule.rows,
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
pub fn quantile_bins<'py>(values: &Object<'py>, bins: usize) -> PyResult<Object<'py>> {
    let py = values.py();
    require(
        (1..=MAX_BINS).contains(&bins),
        "bins must be between 1 and 8",
    )?;
    let values = Input::new("values", values, [SOME, SOME])?;
    let mut result = Output::empty(py, values.shape)?;
    let (rows, values, out) = (values.shape[1], values.slice(), result.slice());
    run(py, values.len(), |executor| {
        association::quantile_bins(executor, values, rows, bins, out)
    })?;
    Ok(result.finish())
}

#[pyfunction]
pub fn chi_squares<'py>(
    codes: &Object<'py>,
    probes: &Object<'py>,
    partners: &Object<'py>,
) -> PyResult<Object<'py>> {
    let py = codes.py();
    let codes = Input::new("codes", codes, [SOME, SOME])?;
    let [targets, rows] = codes.shape;
    let probes = Input::new("probes", probes, [SOME, rows])?;
    let partners = Input::new("partners", partners, [targets, SOME])?;
    let mut result = Output::empty(py, [targets, partners.shape[1], 2])?;
    let partners = positions("partners", partners.slice(), probes.shape[0])?;
    let (codes, probes, out) = (codes.slice(), probes.slice(), result.slice());
    run(py, partners.len() * rows, |executor| {
        association::chi_squares(executor, codes, probes, &partners, rows, out)
    })??;
    Ok(result.finish())
}
