"""The `Fit` of one recording, which joins inference to the reports."""

from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from latentpop.api.predict import Prediction, predict_protocol
from latentpop.api.results import warn_of
from latentpop.errors import InputError
from latentpop.inference import request
from latentpop.inference.markov.activity import in_bins
from latentpop.inference.stimuli.tables import Stimuli
from latentpop.recording import Recording
from latentpop.recording.record import revise
from latentpop.report.estimates import membership_of
from latentpop.results.forecast import plan_protocol
from latentpop.results.record import Result
from latentpop.simulation.run import Simulation
from latentpop.simulation.tables import activity_table
from latentpop.support import outputs
from latentpop.support.arguments import check_seed, positive, whole
from latentpop.support.files import write_folder
from latentpop.support.memory import check_memory
from latentpop.validation.responses import record_responses

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Result):
    """A circuit fitted to a recording. Make one with `fit` or `load`.

    Attributes:
        activity: `trial,time,population,rate,lower,upper`; the posterior mean (Hz) of the realised
            activity in the bin that starts at `time`, and its 90% band. See `mean_rates`.
            To relate two populations, use `interactions`.
        parameters: `name,estimate,lower,upper,flag`; one row per unknown, with its 90% interval.
        units: `unit,population,threshold,...`; each unit's own values with their intervals, and
            the probability of each population where that was inferred.
        heterogeneity: `parameter,log_bayes_factor,verdict`, or None if no spread is unknown.
        comparison: the numbers of populations that "auto" tried, or None.
        traits: `population,trait,estimate,lower,upper`; the range of the hidden neurons' rates,
            how closely they follow the population, and their spreads. This and the next two are
            None unless the model has the default one's form.
        dynamics: `term,bits_per_spike,standard_error`; what two terms add on held-out spikes.
            "adaptation" is the recovery after a neuron's last spike, and "recurrence" the coupling.
        correction: `population,checked,spike_weight,change,widening`; what leaving units out did
            to the activity and its band.
        history: `stage,iteration,objective`; the optimiser's progress, in nats.
        reference: `quantity,estimate,standard_error`; the gains of this circuit and of the default
            model over independent units, and their ratio. Only a fit by particles has it.
        evoked: `condition,trial,repeats,time,population,recorded,rate,lower,upper`; the recorded
            and the fitted mean rate (Hz), from the onset of each waveform of the stimuli. `trial`
            is the first that had it. This and the next are None without cell types or targets.
        stabilisation: the `verdict` on whether the circuit is stabilised by inhibition, and the
            `probability` of that, which is None without a targeted stimulus.
        hidden: `trial,time,population,resources,adaptation`, each of the two with its `_lower` and
            `_upper` 90% bound; the neurons' mean synaptic resources, from 0 to 1, and the mean
            rise of their thresholds (mV). Only a fit by moments has it.
        converged: whether the estimate settled.
        notes: sentences on what the fit assumed and what needs care. Each also has a `code`, and a
            `severity`: "remark", "warning", or "alarm" if a result is not to be trusted.
        recording: the spikes that were fitted.
        bin: seconds per bin of `activity`.
        is_default: whether `model` is the default one, made from the data.
        stimuli: the known stimuli by name, as tables `time[,trial][,value]`.
        priors: `(values, density)` of each prior that is not uniform.
    """

    def report(self) -> str:
        """Run the quick checks, and return the text of report.html."""
        from latentpop.report.page import render_report
        from latentpop.validation.review import review

        return render_report(self, review(self))

    def save(self, directory: str | PathLike[str]) -> None:
        """Write the tables, model.toml, fit.npz and report.html, all of them or none."""
        write_folder(directory, outputs.FIT, {**self._files(), "report.html": self.report()})

    def replicate(
        self, duration: float, *, trials: int = 1, bin: float | None = None, seed: int = 0
    ) -> Simulation:
        """Let the fitted model run freely, and draw new spikes of the recorded units.

        Each unit keeps its own fitted values, so the spikes can be set beside the real ones.
        `simulate` draws new neurons instead.

        Args:
            duration: seconds per trial.
            trials: how many. They have the stimuli of the first recorded trials.
            bin: seconds per bin of the activity; 0.01 by default.
            seed: the same seed and arguments give the same result.
        """
        duration, trials = positive(duration, "duration"), whole(trials, "trials", 1)
        width, recorded = min(request.check_width(bin), duration), self.recording
        # Rough bytes a second for the run, the activity table and the spikes.
        cost = len(self.model.populations) * (1e5 + 400 / width) + 150 * recorded.rates.sum()
        check_memory(
            duration * trials * cost,
            f"Simulating {duration * trials:.3g} s",
            "Check that the duration is in seconds, and ask for less time or wider bins.",
        )
        is_by_trial = any(None not in each for each in self._fitted.stimulus_times.timings.values())
        if is_by_trial and trials > recorded.num_trials:
            raise InputError(
                f"The fit knows the stimuli of {recorded.num_trials} trials. Ask for no more than "
                "that, or use predict for a new protocol."
            )
        ids = list(recorded.trial_ids[:trials] if is_by_trial else range(trials))
        has_trials = trials > 1 or is_by_trial
        blank = Recording(
            [],
            [],
            trials=[] if has_trials else None,
            populations=dict(zip(recorded.unit_ids, self.units["population"], strict=True)),
            duration=duration,
            unit_ids=recorded.unit_ids,
            trial_ids=ids if has_trials else None,
        )
        # The stimuli come as they did in the first recorded trials.
        places = np.arange(trials) * is_by_trial
        clock = {name: getattr(recorded, name)[places] for name in ("starts", "_zeros")}
        parents = [recorded._parents[place] for place in places]
        blank = revise(blank, **clock, _parents=parents, is_screened=True)
        with threadpool_limits(1):
            random = np.random.default_rng(check_seed(seed))
            (run,) = self._fitted_for(blank).replicas(blank, 1, random)
        rates = in_bins(run.activity, blank, run.step, width)
        activity = activity_table(ids, self.model.populations, width, {"rate": rates})
        spikes = revise(run.spikes, starts=np.zeros(trials), _zeros=np.zeros(trials), _parents=ids)
        return Simulation(spikes, activity, self.units, self.network, "meso", duration, run.step)

    def predict(
        self,
        stimuli: Stimuli,
        duration: float,
        *,
        spikes: request.Spikes | None = None,
        trials: int | None = None,
        bin: float | None = None,
        seed: int = 0,
    ) -> Prediction:
        """Predict each population's mean response to a new protocol of the fitted stimuli.

        Args:
            stimuli: by name, in any form that `fit` takes. Each trial id gets a prediction.
            duration: seconds per trial.
            spikes: those of that experiment, to be laid over the prediction and scored. Units
                other than the fitted ones need a population.
            trials: how many single trials to keep beside each mean.
            bin: seconds per bin; 0.01 by default.
            seed: the same seed and arguments give the same result.

        Warns:
            FitWarning: if the protocol goes far beyond the fitted ones, or draws run away.
        """
        protocol = plan_protocol(self, stimuli, positive(duration, "duration"))
        width, count = request.check_width(bin), 0 if trials is None else whole(trials, "trials", 1)
        recorded = None
        if spikes is not None:
            recorded = record_responses(self, request.as_recording(spikes), protocol, width)
        prediction = predict_protocol(self, protocol, width, check_seed(seed), count, recorded)
        warn_of(prediction.notes)
        return prediction

    def _repr_html_(self) -> str:
        from latentpop.report.page import summary_html

        return summary_html(self)

    def plot(
        self,
        other: request.Spikes | None = None,
        *,
        trial: int | str | None = None,
        start: float | None = None,
        stop: float | None = None,
    ) -> "Figure":
        """Plot the inferred activity and its band above the spikes, from `start` to `stop` (s).

        Shows the first trial by default, of the fitted spikes or of `other` ones.
        """
        from latentpop.report.plots import plot_activity

        recording, activity = self.recording, self.activity
        if other is not None:
            recording = request.as_recording(other)
            recording = recording.select(trials=recording.trial_ids[0] if trial is None else trial)
            activity = self.infer(recording)
        membership = membership_of(self, recording)
        return plot_activity(
            recording, activity, membership, self.bin, trial=trial, start=start, stop=stop
        )
