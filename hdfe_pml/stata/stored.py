"""ppmlhdfe's stored results."""

from typing import TYPE_CHECKING, Any

from hdfe_pml.design.model import Effect

if TYPE_CHECKING:
    from hdfe_pml.stata.result import StataFit


def stored_results(fit: "StataFit") -> dict[str, Any]:
    """Scalars, matrices and strings. A string that Stata leaves unset is empty."""
    sample, counts = fit.sample, fit.sample.value_counts()
    singletons, separated = int(counts["singleton"] + counts["all_zero"]), int(counts["separated"])
    regressors = list(fit._estimation.encoding.names)
    names = regressors + ["Intercept"] * fit._specification.model.has_intercept
    return {
        "N": fit.nobs,
        "num_singletons": singletons,
        "num_separated": separated,
        "N_full": fit.nobs + singletons + separated,
        "drop_singletons": int(not fit._specification.options.keep_singletons),
        "deviance": fit.deviance,
        "ll": fit.loglik,
        "ll_0": fit.loglik_null,
        "r2_p": fit.pseudo_r2,
        "df_m": fit.df_model,
        "rank": fit.df_model,
        "chi2": fit.chi2,
        "df": fit.df_resid,
        "rss": fit.rss,
        "rmse": fit.rmse,
        "converged": 1,  # anything else raised an error
        "ic": fit.convergence.iterations,
        "ic2": fit.convergence.passes,
        "b": fit.coef().reindex(names, fill_value=0.0),
        "V": fit.vcov().reindex(index=names, columns=names, fill_value=0.0),
        "sample": sample == "used",
        "indepvars": " ".join(regressors),
        **_of_effects(fit),
        **_of_variance(fit),
        **_of_command(fit),
    }


def _of_effects(fit: "StataFit") -> dict[str, Any]:
    table, effects = fit.absorbed, fit._specification.model.effects
    constant = int(not effects)  # without absorb(), Stata absorbs the constant
    extended: list[str] = []
    for effect in effects:
        ids = "#".join(effect.ids)
        extended += [ids] * effect.intercept + [f"{ids}#c.{slope}" for slope in effect.slopes]
    return {
        "dof_table": table,
        "df_a": int(table["coefficients"].sum()) + constant,
        "df_a_initial": int(table["categories"].sum()) + constant,
        "df_a_redundant": int(table["redundant"].sum()),
        "df_a_nested": int(table["categories"][table["nested"]].sum()),
        "N_hdfe": len(effects) + constant,
        "N_hdfe_extended": len(extended) + constant,
        "absvars": " ".join(map(_typed, effects)) or "_cons",
        "extended_absvars": " ".join(extended) or "_cons",
        "dofmethod": "pairwise clusters continuous",
    }


def _typed(effect: Effect) -> str:
    ids, slopes = "#".join(effect.ids), " ".join(effect.slopes)
    if not slopes:
        return ids
    return (
        ids + "#" * (1 + effect.intercept) + (f"c.({slopes})" if " " in slopes else f"c.{slopes}")
    )


def _of_variance(fit: "StataFit") -> dict[str, Any]:
    terms, label = ["#".join(ids) for ids in fit._variance.clusters], fit._variance.label
    kind = "cluster" if label.startswith("clustered by") else label
    results: dict[str, Any] = {
        "vce": kind,
        "vcetype": "Robust" if kind in ("robust", "cluster") else label,
        "clustvar": " ".join(terms),
        "N_clustervars": len(terms),
    }
    if fit.n_clusters:
        results["N_clust"] = min(fit.n_clusters)
    results |= {f"N_clust{at}": count for at, count in enumerate(fit.n_clusters, 1)}
    return results | {f"clustvar{at}": term for at, term in enumerate(terms, 1)}


def _of_command(fit: "StataFit") -> dict[str, str]:
    specification = fit._specification
    line, model = specification.line, specification.model
    return {
        "cmd": "ppmlhdfe",
        "cmdline": line.text,
        "depvar": model.outcome.text,
        "offset": f"ln({model.exposure})" if model.exposure else model.offset or "",
        "separation": specification.options.separation,
        "wtype": line.weight_type or "",
        "wexp": f"= {line.weight}" if line.weight else "",
        "d": specification.options.d or "",
    }
