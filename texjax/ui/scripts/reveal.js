// On a narrow screen a result is below its settings, so starting a task scrolls to where it will be.
const panel = element.closest(".task");

panel.addEventListener("click", ({ target }) => {
  if (target.closest(".primary") && matchMedia("(max-width: 900px)").matches) panel.scrollIntoView();
});
