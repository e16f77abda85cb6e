// On a narrow screen a result is below its settings, so starting a task scrolls to it.
const panel = element.closest(".task");
const narrow = matchMedia("(max-width: 900px)");

panel.addEventListener("click", ({ target }) => {
  if (target.closest(".primary") && narrow.matches) panel.scrollIntoView();
});
