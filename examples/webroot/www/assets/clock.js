fetch('/time.js').then(async (response) => {
  document.querySelector('p').textContent = await response.text()
})
